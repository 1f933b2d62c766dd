"""The model that a file of draws came from."""

from mhcli.arrays import Array
from mhcli.draws import Draws
from mhcli.draws.identity import DATA
from mhcli.errors import InputError, Place
from mhcli.model.model import Model
from mhcli.spec import restore_spec


def stored_data(draws: Draws, origin: str) -> dict[str, Array]:
    data = {key.removeprefix(DATA): draws.extras[key] for key in draws.extras if key.startswith(DATA)}
    for name, array in data.items():
        if array.dtype.kind != "U" and array.dtype not in ("int64", "float64"):
            raise InputError(f"its data is damaged: '{name}' is neither numbers nor text", Place(origin))
    return data


def model_of(draws: Draws, origin: str, allow_code: bool = False) -> Model:
    """Rebuild the model from the spec and the data that the file `origin` stores."""
    if not isinstance(draws.meta.get("spec"), dict):
        hint = "Only the .npz files that 'mhcli run' writes hold their spec and data."
        raise InputError("these draws do not say which model they came from", Place(origin), hint)
    return Model(restore_spec(draws.meta["spec"], stored_data(draws, origin), origin), allow_code)
