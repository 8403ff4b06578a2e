from tests.analyses.output.gallery import FILE, written


def test_the_gallery_shows_what_is_printed_today():
    assert written().splitlines() == FILE.read_text(encoding="utf-8").splitlines(), (
        "If the change is meant, run `python -m tests.analyses.output.gallery`, and read the diff."
    )
