"""Study files and cluster files share a reader, whose hints name the real cause."""

import pytest

from simstudy import InputError, load_study
from simstudy.datafile.text import read_toml
from simstudy.runner.clusters.cluster_file import read_cluster_file

CURES = {
    "seed\xa0= 1": "no-break space (U+00A0)",
    "seed =\xa01": "no-break space",
    "\xa0\xa0seed = 1": "no-break space",
    "seed = 1\u200b": "zero width space",
    "```toml": "Markdown",
    "name = “mine”": "straight quotes",
    "name = mine": "text in quotes",
    "memory = 16GB": "text in quotes",
    "a = { kind = mean }": "text in quotes",
    'name = "mine': "Close the quotation mark",
    'path = "C:\\Users\\frame.csv"': "Windows path",
    'path = "data\\survey.csv"': "Windows path",
    "tls = True": "lower case",
    "b = −1": "minus sign",
    "b = 1,5": "1000 and 0.5",
    "rates = [.1]": "0.5, 5.0",
    "rates = [10%]": "fraction",
    "rates = [0.1 0.3]": "commas",
    "seed: 1": "Write =",
    "seed = 1 // fixed": "comment with #",
    "seed =": "Give the key a value",
    "first = 2": "twice",
    "[estimators.hot deck]": "label in quotes",
    "[populations.Québec]": "label in quotes",
}


def refusal(folder, line, read=read_toml):
    """The other lines hold what might mislead a hint."""
    path = folder / "file.toml"
    path.write_text(f"first = 'a\\b'  # “quoted”\xa0\n{line}\nlast = 1\n", "utf-8")
    with pytest.raises(InputError) as caught:
        read(path)
    return str(caught.value)


@pytest.mark.parametrize(("line", "cure"), CURES.items())
def test_a_fault_gets_its_line_and_its_own_cure(tmp_path, line, cure):
    message = refusal(tmp_path, line)
    assert "at line 2," in message and cure in message


def test_an_unknown_cause_gets_no_guess(tmp_path):
    assert refusal(tmp_path, "[design").endswith("The line is '[design'.")


def test_study_and_cluster_files_are_refused_alike(tmp_path):
    assert refusal(tmp_path, "```", load_study) == refusal(tmp_path, "```", read_cluster_file)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_cluster_file_from_a_windows_editor(tmp_path, encoding):
    text = 'kind = "slurm"  # café\r\ncores = 2\r\nmemory = "2GB"\r\nhost = "127.0.0.1"\r\n'
    (tmp_path / "cluster.toml").write_bytes(text.encode(encoding))
    assert read_cluster_file(tmp_path / "cluster.toml").cores == 2


def test_a_backslash_that_became_a_line_break_is_named(tmp_path):
    with pytest.raises(InputError, match="write / for"):
        read_toml(tmp_path / "data\new.toml")
