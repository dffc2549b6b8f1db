import pytest
from fuzzing import fuzz_log, fuzz_model


@pytest.mark.parametrize("fuzz", [fuzz_log, fuzz_model])
def test_a_damaged_file_is_read_or_refused_clearly(tmp_path, fuzz):
    refused = [fuzz(seed, tmp_path) for seed in range(300)]
    assert 30 < sum(refused) < 290
