import bz2
import gzip
import lzma

import numpy as np
import pytest

from torch_sps.problems import load_breast_cancer, load_libsvm

CLEAN = "+1 1:0.5 3:-2\n-1 2:1e3\n+1\n-1 1:4 2:0\n"
FEATURES = [[0.5, 0, -2], [0, 1000, 0], [0, 0, 0], [4, 0, 0]]
WINDOWS = CLEAN.replace("\n", "\r\n")
GZIP = gzip.compress(CLEAN.encode(), mtime=0)  # by default the header holds the time


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, **options):
        path = tmp_path / "data.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_libsvm(path, **options)

    return write_and_load


FORMS = {
    "clean": CLEAN,
    "gzip": GZIP,
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": WINDOWS.encode("utf-16"),
    "utf-16-le unmarked": CLEAN.encode("utf-16-le"),
    "utf-16-be unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "windows": WINDOWS,
    "old mac": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n \t\n"),
    "comments": ("# café\n" + CLEAN.replace("\n", " # 9:9\n")).encode("latin-1"),
    "tabs": CLEAN.replace(" ", "\t"),
    "typeset": CLEAN.replace(" ", "\xa0").replace("-", "−"),
    "labels 1 and 2": CLEAN.replace("+1", "2").replace("-1", "1"),
    "labels 0 and 1": CLEAN.replace("-1", "0"),
    "indices from 0": CLEAN.replace("1:", "0:").replace("2:", "1:").replace("3:", "2:"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_file(load, form):
    data = load(FORMS[form])
    assert data.features.toarray().tolist() == FEATURES
    assert data.features.nnz == 4
    assert data.labels.tolist() == [1, -1, 1, -1]


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("1 2:x", "malformed"),
        ("yes 1:1", "malformed"),
        ("1 3:1 2:1", "malformed"),
        ("1 2:1 2:1", "malformed"),
        ("1 2:0,5", "malformed"),
        ("1,0.5,2", "malformed"),
        ("1 -2:1", "malformed"),
        ("1 99999999999999999999:1", "malformed"),
        ("1 2:nan", "feature that is not finite"),
        ("1 2:1e999", "feature that is not finite"),
        ("nan 2:1", "label that is not finite"),
        ("3 2:1", "label other than -1 and 1"),
    ],
)
def test_a_fault_names_its_line(load, line, fault):
    with pytest.raises(ValueError, match=rf"data\.txt, line 7: .*{fault}"):
        load(f"# header\n\n{CLEAN}{line}\n{CLEAN}")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no samples"),
        ("# nothing\n\n", "no samples"),
        ("1 1:1\n1 2:1\n", "one class only"),
        ("1\n-1\n", "no features"),
        pytest.param(GZIP[:-9], "damaged archive", id="cut gzip"),
        pytest.param(FORMS["bzip2"][:-9], "damaged archive", id="cut bzip2"),
        (b"PK\x03\x04...", "zip archive"),
    ],
)
def test_unusable_files(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


@pytest.mark.parametrize(
    ("line", "row"),
    [("-1 2:7", [0, 7, 0]), ("-1 2:7 9:1", [0, 7, 0]), ("-1", [0] * 3)],
)
def test_a_test_file_takes_the_training_columns_and_classes(load, line, row):
    test = load(line, like=load(CLEAN))
    assert test.features.toarray().tolist() == [row]
    assert test.labels.tolist() == [-1]


def test_a_test_file_follows_training_indices_from_zero(load):
    test = load("1 1:7", like=load(FORMS["indices from 0"]))
    assert test.features.toarray().tolist() == [[0, 7, 0]]


def test_files_that_may_count_differently_need_to_say_how(load):
    text = "1 1:1\n-1 0:5 1:7"
    with pytest.raises(ValueError, match=r"line 2: .* uses index 0.*first_index=0"):
        load(text, like=load(CLEAN))
    differently = load(text, like=load(CLEAN), first_index=0)
    assert differently.features.toarray().tolist() == [[0, 1, 0], [5, 7, 0]]
    train = load(CLEAN, first_index=0)
    assert train.features.toarray().tolist() == [[0, *row] for row in FEATURES]
    assert load(text, like=train).features.toarray().tolist() == [[0, 1, 0, 0], [5, 7, 0, 0]]
    from_one = load("1 1:7", like=load(FORMS["indices from 0"]), first_index=1)
    assert from_one.features.toarray().tolist() == [[7, 0, 0]]
    with pytest.raises(ValueError, match="must be 0 or 1"):
        load(CLEAN, first_index=2)


def test_a_test_file_with_other_labels_is_refused(load):
    with pytest.raises(ValueError, match=r"line 2: .* training labels -1 and 1"):
        load("1 1:1\n0 1:2\n", like=load(CLEAN))


def test_bundled_data():
    data = load_breast_cancer()
    assert data.features.shape == (569, 30)
    assert np.allclose(data.features.std(0), 1)
    assert (data.labels == 1).sum() == 357


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_an_archive_of_several_streams_loads_whole_or_not_at_all(load, module):
    stream = module.compress(CLEAN.encode())
    assert len(load(stream * 3).labels) == 12
    for middle in (stream[:30] + bytes([stream[30] ^ 1]) + stream[31:], b"junk" + stream):
        with pytest.raises(ValueError, match="damaged archive"):
            load(stream + middle + stream)
    with pytest.raises(ValueError, match="damaged archive"):
        load(stream + stream[:-9])


@pytest.mark.parametrize("text", ["label,a,b\n1,2,3\n", "# x\n1;0,5;2\n", "1\t0.5\t2\n"])
def test_a_table_is_called_one(load, text):
    with pytest.raises(ValueError, match="looks like a CSV"):
        load(text)
