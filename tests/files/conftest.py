import pytest
import scipy.io


@pytest.fixture
def saved(tmp_path):
    def save(variables):
        scipy.io.savemat(tmp_path / "plant.mat", variables)
        return tmp_path / "plant.mat"

    return save
