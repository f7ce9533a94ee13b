"""Verify a result folder or a store in full, and repair it if asked."""

from gpuqrs._util.files import Damage, Folder
from gpuqrs.errors import InputError
from gpuqrs.results import integrity, inventory
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.ownership import DAMAGED_FOLDER, MANIFEST_FILE, TUNED_FILE
from gpuqrs.resume.runs import repair_results
from gpuqrs.store import Store, is_store
from gpuqrs.store.integrity import check_store


def _check_results(results: ResultFolder, repair: bool) -> Damage:
    """Return the damage in a result folder, apart from its store."""
    folder = results.folder
    if damage := integrity.check_json(folder, MANIFEST_FILE):
        if not repair:
            return damage
        if integrity.check_json(folder, inventory.copy_of(MANIFEST_FILE)):
            raise InputError(f"{folder.url}/{MANIFEST_FILE}: is damaged, and the folder holds no copy of it")
        folder.write(MANIFEST_FILE, folder.read(inventory.copy_of(MANIFEST_FILE)))
    tuned = [run["tuned"] for run in results.manifest()["runs"] if "tuned" in run]
    if tuned and (tuned_damage := integrity.check_json(folder, TUNED_FILE)):
        damage |= tuned_damage
        if repair:
            folder.move(TUNED_FILE, f"{DAMAGED_FOLDER}/{TUNED_FILE}")
            folder.write_json(TUNED_FILE, tuned[-1])
    return damage | (repair_results(results) if repair else integrity.find_damage(results, full=True))


def _holds_packs(folder: Folder) -> bool:
    """Return whether a folder has a store's packs and index, whatever has become of its root metadata."""
    return folder.exists("packs/zarr.json") and folder.exists("index")


def _check_store_folder(folder: Folder, repair: bool) -> Damage:
    """Return the damage in a store, including that to its root metadata."""
    if damage := integrity.check_json(folder, "zarr.json"):
        if not repair or not _holds_packs(folder):
            return damage
        Store.restore_root(folder)
    return damage | check_store(Store(folder.url), full=True, repair=repair)


def check(url: str, repair: bool) -> Damage:
    """Return what is wrong with each damaged file or record of a store, or of a result folder and its own store.

    With `repair`, each is restored or set aside. Raises `InputError` if `url` is neither kind of folder.
    """
    results = ResultFolder(url)
    if is_store(url) or _holds_packs(results.folder):
        return _check_store_folder(results.folder, repair)
    if not results.folder.exists(MANIFEST_FILE) and not results.folder.exists(inventory.copy_of(MANIFEST_FILE)):
        raise InputError(f"{url}: is neither a result folder nor a store")
    damage, store = _check_results(results, repair), Folder(f"{results.folder.url}/store")
    if is_store(store.url) or _holds_packs(store):
        damage |= {f"store/{name}": fault for name, fault in _check_store_folder(store, repair).items()}
    return damage
