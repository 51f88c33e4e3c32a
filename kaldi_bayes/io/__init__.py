"""Kaldi's files to arrays and back."""

from kaldi_bayes.io.alignments import INT_VECTOR, POSTERIOR
from kaldi_bayes.io.archives import index_archive, read_archive, read_at, read_object, write_object
from kaldi_bayes.io.codec import Codec
from kaldi_bayes.io.container import load_arrays, save_arrays
from kaldi_bayes.io.feature_steps import apply_transform
from kaldi_bayes.io.features import FeaturePipeline
from kaldi_bayes.io.lattices import LATTICE
from kaldi_bayes.io.lookup import Lookup
from kaldi_bayes.io.matrices import FLOAT, MATRIX, VECTOR
from kaldi_bayes.io.models import DIAG_GMMS, GMM_MODEL
from kaldi_bayes.io.nbest_lists import read_nbest_lists
from kaldi_bayes.io.objects import (
    DiagGmms,
    GmmModel,
    HmmState,
    Lattice,
    Posterior,
    RegressionTree,
    RegtreeMllr,
    TransitionModel,
)
from kaldi_bayes.io.outputs import atomic_write, copy_file, write_file
from kaldi_bayes.io.pipes import forbid_pipes
from kaldi_bayes.io.regression import REGRESSION_TREE, REGTREE_MLLR
from kaldi_bayes.io.table_writer import TableWriter, sorted_archive
from kaldi_bayes.io.tables import RandomAccessTable, read_table, read_word_table
from kaldi_bayes.io.text import (
    only_fields,
    read_int_list,
    read_num_jobs,
    read_options,
    read_symbols,
    read_text_table,
    to_bytes,
    to_str,
)
from kaldi_bayes.io.trees import TREE, Tree
