import pytest

from kaldi_bayes import io as kio
from kaldi_bayes.errors import InputError


@pytest.fixture
def saved(tmp_path):
    def save(data, name="file"):
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_table_reads_the_same_however_it_was_saved(saved, encoding, newline):
    text = "zoë\t你\u3000好  a\xa0b \n\n  empty\nlast x".replace("\n", newline)
    table = kio.read_text_table(saved(text.encode(encoding)))
    assert table == {"zoë": ["你\u3000好", "a\xa0b"], "empty": [], "last": ["x"]}
    assert list(table) == ["zoë", "empty", "last"]


@pytest.mark.parametrize(("word", "encoding"), [("café…", "cp1252"), ("表示", "shift_jis")])
def test_legacy_bytes_come_back_unchanged(saved, word, encoding):
    symbols = kio.read_symbols(saved(f"{word} 3\n".encode(encoding)))
    assert kio.to_bytes(symbols[3]) == word.encode(encoding)


def test_line_numbers_stay_right_in_a_long_file(saved):
    lines = b"".join(b"w%d %d\r\n" % (index, index) for index in range(30000))
    with pytest.raises(InputError, match="line 30001: w7 already has the id 7"):
        kio.read_symbols(saved(lines + b"again 7"))


def test_options_split_by_line_and_by_flag(saved):
    path = saved(b'# note\n--a=1 --b=2 # why\r\n--cmd="run.pl -l x"\n--dir=a b\n--n 3\n--flag')
    expected = ["--a=1", "--b=2", "--cmd=run.pl -l x", "--dir=a b", "--n", "3", "--flag"]
    assert kio.read_options(path) == expected


def test_a_quoted_value_may_hold_flags_and_hashes(saved):
    path = saved(b"--cmd='queue.pl --mem 2G #1' --dir=it's --nj=2 # it's two")
    assert kio.read_options(path) == ["--cmd=queue.pl --mem 2G #1", "--dir=it's", "--nj=2"]


def test_integer_lists_and_job_counts(saved):
    assert kio.read_int_list(saved(b"1:2:30\r\n")) == [1, 2, 30]
    assert kio.read_num_jobs(saved("4\r\n".encode("utf-16"), "num_jobs").parent) == 4
    with pytest.raises(InputError, match="num_jobs: expected one positive"):
        kio.read_num_jobs(saved(b"0", "num_jobs").parent)


@pytest.mark.parametrize(
    ("read", "data", "cause"),
    [
        (kio.read_text_table, b"a 1\na 2\n", "line 2: the key a appears twice"),
        (kio.read_text_table, b"utt \0BFM ", "binary data"),
        (kio.read_text_table, "a b".encode("utf-16")[:-1], "not valid utf-16"),
        (kio.read_symbols, b"a 1\nb\n", "line 2: expected a symbol and its id"),
        (kio.read_symbols, b"", "empty"),
        (kio.read_int_list, b"1:x", "found 'x'"),
        (kio.read_int_list, b"\n", "empty"),
        (kio.read_text_table, "a 1\nb\xa0two\n".encode(), "line 2: .* no-break space"),
    ],
)
def test_a_broken_file_is_named_with_the_cause(saved, read, data, cause):
    with pytest.raises(InputError, match=f"file.*{cause}"):
        read(saved(data))
