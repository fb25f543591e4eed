import pytest

from benchmarks.covid import PRIORS, default_run


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spatialjax.BiasWarning")
@pytest.mark.parametrize("prior", PRIORS)
def test_four_default_chains_agree_on_the_papers_data(prior, data_folder):
    post, seconds = default_run(data_folder, prior)
    print(post.summary(), f"{seconds:.0f} s", sep="\n")
    assert post.diagnostics()["r_hat"].max() <= 1.05
    assert post.agreement()["correlation"].min() >= 0.9
