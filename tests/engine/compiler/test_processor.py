import pytest

import bumpless as bl
from bumpless.engine.compiler.kernel import processor


def test_avx2_leaves_out_avx512_or_is_refused_where_there_is_none(monkeypatch):
    has_avx2 = "+avx2" in processor().features.split(",")
    monkeypatch.setenv("BUMPLESS_CPU", "AVX2")
    if has_avx2:
        assert processor().lanes == 4 and "+avx512" not in processor().features
    else:
        with pytest.raises(bl.InputError):
            processor()


def test_an_unknown_processor_is_refused(monkeypatch):
    monkeypatch.setenv("BUMPLESS_CPU", "avx3")
    with pytest.raises(bl.InputError, match='BUMPLESS_CPU is "avx3"; make it "generic"'):
        processor()
