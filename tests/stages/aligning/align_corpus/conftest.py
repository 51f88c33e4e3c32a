import shutil
from pathlib import Path

import pytest

from tests.conftest import TOY


@pytest.fixture
def corpus(toy):
    shutil.copytree(TOY / "corpus", "corpus")
    shutil.copy(TOY / "corpus.dict", "corpus.dict")
    return Path("corpus")
