"""Find a feeder file, hand it to the reader for its suffix, and try the result."""

import difflib
import os
from pathlib import Path

import pandapower as pp

from grid_models.errors import FeederError
from grid_models.readers.findings import Findings
from grid_models.readers.matpower.case import check_case
from grid_models.readers.matpower.m_file import read_m
from grid_models.readers.matpower.mat_file import read_mat
from grid_models.readers.matpower.net import case_to_net
from grid_models.readers.pandapower.excel_file import read_excel
from grid_models.readers.pandapower.json_file import read_json
from grid_models.readers.pandapower.net import tables_to_net
from grid_models.readers.solvable import ensure_reactance, try_power_flow
from grid_models.readers.text import decode

MAX_FILE_MB = 200

_SUFFIXES = (".json", ".xlsx", ".xlsm", ".m", ".mat")
_PICKLE = "pickles are refused because loading one can run code; save the network with pandapower.to_json"
_REFUSED = {".p": _PICKLE, ".pkl": _PICKLE, ".pickle": _PICKLE} | dict.fromkeys(
    (".xls", ".xlsb", ".ods"), "this kind of workbook is not read; save it as .xlsx"
)
_NAMED = ("ieee33", "pandapower:FUNCTION", "simbench:CODE", "synthetic:N")


def locate(source: str, folder: Path) -> Path:
    """Return the path that ``source`` names, if it has the suffix of a feeder file."""
    path = folder / os.path.expanduser(source.strip())  # noqa: PTH111 (Path.expanduser raises on an unknown user)
    suffix = path.suffix.lower()
    if suffix in _REFUSED:
        raise FeederError(f"{path}: {_REFUSED[suffix]}")
    if suffix not in _SUFFIXES:
        near = difflib.get_close_matches(source.lower(), _NAMED, n=1, cutoff=0.5)
        raise FeederError(
            f'"{source}" is not a feeder; use {", ".join(_NAMED)} or a file that ends in {", ".join(_SUFFIXES)}'
            + (f'; did you mean "{near[0]}"?' if near else "")
        )
    return path


def read_file(path: Path, base_kv: float | None) -> tuple[pp.pandapowerNet, tuple[str, ...]]:
    """Return the network in a file and the notices about it."""
    findings = Findings(str(path))
    data = _read_bytes(path, findings)
    try:
        net = _parse(data, path.suffix.lower(), base_kv, findings)
        ensure_reactance(net, findings)
        try_power_flow(net, findings)
    except FeederError:
        raise
    except Exception as error:  # the libraries raise anything on input that no check foresaw
        raise findings.fatal(
            f"the network cannot be used ({type(error).__name__}: {error}); "
            "check that the program that wrote it can solve it, and save it again"
        ) from error
    return net, tuple(findings.notices)


def _read_bytes(path: Path, findings: Findings) -> bytes:
    try:
        if not path.is_file():
            siblings = [entry.name for entry in path.parent.glob("*") if entry.is_file()]
            near = difflib.get_close_matches(path.name, siblings, n=1)
            raise findings.fatal("no such file; " + (f'did you mean "{near[0]}"?' if near else "check the path"))
        if path.stat().st_size > MAX_FILE_MB * 1e6:
            raise findings.fatal(f"the file is over the limit of {MAX_FILE_MB} MB; save it without results or profiles")
        data = path.read_bytes()
    except OSError as error:
        raise findings.fatal(f"the file cannot be read ({error.strerror}); check its path and permissions") from None
    if not data.strip():
        raise findings.fatal("the file is empty; save the network again")
    if data[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise findings.fatal(_PICKLE)
    return data


def _parse(data: bytes, suffix: str, base_kv: float | None, findings: Findings) -> pp.pandapowerNet:
    if suffix in (".m", ".mat"):
        fields = read_m(decode(data, findings), base_kv, findings) if suffix == ".m" else read_mat(data, findings)
        return case_to_net(check_case(fields, base_kv, findings), findings)
    if base_kv is not None:
        findings.notice("grid.base_kv applies to MATPOWER files only and was ignored")
    items = read_json(decode(data, findings), findings) if suffix == ".json" else read_excel(data, findings)
    return tables_to_net(items, findings)
