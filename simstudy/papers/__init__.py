"""The five papers that simstudy reproduces. Each is an ordinary study file with a report of its own."""

from pathlib import Path

NAMES = ("rancourt1994", "lee1994", "beaumont1999", "beaumont2000", "platek1978")


def study_file(name: str) -> Path:
    return Path(__file__).parent / name / "study.toml"
