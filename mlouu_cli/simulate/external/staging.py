"""`link_files` and `copy_files`: what they name, and putting it into a work directory."""

from __future__ import annotations

import errno
import glob
import os
import re
import shutil
import stat

from mlouu_cli.simulate.spec import STORE_NAME, WorkDirectory

_TAGS = r"(\.r?\d+)*"


def matches(entry: str, folder: str, work: WorkDirectory) -> list[str]:
    """The paths that an entry names. A wildcard leaves out work directories and output folders."""
    literal = os.path.normpath(os.path.join(folder, entry))
    if os.path.exists(literal):
        return [literal]
    found = glob.glob(entry, root_dir=folder, include_hidden=True)
    paths = sorted(os.path.normpath(os.path.join(folder, name)) for name in found)
    return [path for path in paths if not is_made_by_runs(path, folder, work)]


def is_made_by_runs(path: str, folder: str, work: WorkDirectory | None) -> bool:
    """A work directory, a directory that holds them, or a study's output folder."""
    if work is not None and work.name is not None:
        name = os.path.normpath(os.path.join(folder, work.name))
        if name.startswith(path + os.sep) or is_tagged(path, name):
            return True
    return path.endswith(".mlouu") or os.path.exists(os.path.join(path, STORE_NAME))


def is_tagged(path: str, stem: str) -> bool:
    """Whether `path` is `stem`, with or without tags."""
    return path.startswith(stem) and re.fullmatch(_TAGS, path[len(stem) :]) is not None


def stage(work: WorkDirectory, folder: str, directory: str) -> None:
    for entries, place in ((work.link_files, _link), (work.copy_files, _copy)):
        for entry in entries:
            sources = matches(entry, folder, work)
            if not sources:
                raise FileNotFoundError(errno.ENOENT, "no such file to link or copy", entry)
            for source in sources:
                target = os.path.join(directory, os.path.basename(source))
                if not (os.path.lexists(target) and _is_original(source, target)):
                    place(source, target, work.replace)


def remove(path: str) -> None:
    """Removes a file, a link or a whole tree, read-only directories in it too."""
    if os.path.islink(path) or not os.path.isdir(path):
        os.unlink(path)
        return
    try:
        shutil.rmtree(path)
    except PermissionError:
        os.chmod(path, stat.S_IRWXU)
        for parent, names, _ in os.walk(path):
            for name in names:
                if not os.path.islink(inner := os.path.join(parent, name)):
                    os.chmod(inner, stat.S_IRWXU)
        shutil.rmtree(path)


def _is_original(source: str, target: str) -> bool:
    """The source lies in the work directory already, and replacing it would destroy it."""
    if os.path.samefile(os.path.dirname(source), os.path.dirname(target)):
        return True
    inside = os.path.realpath(target) + os.sep
    return not os.path.islink(target) and (os.path.realpath(source) + os.sep).startswith(inside)


def _link(source: str, target: str, replace: bool) -> None:
    # A link that is there may lead to the folder's old place, or to an older template.
    if os.path.islink(target) or (replace and os.path.exists(target)):
        remove(target)
    if not os.path.exists(target):
        os.symlink(source, target)


def _copy(source: str, target: str, replace: bool) -> None:
    """Without `replace`, a file that is there stays, unless its source was edited since."""
    if replace and os.path.lexists(target):
        remove(target)
    if os.path.islink(target):
        return
    if os.path.isdir(source):
        if (target + os.sep).startswith(source + os.sep):
            raise OSError(errno.EINVAL, "cannot copy a directory into itself", source)
        os.makedirs(target, exist_ok=True)
        for name in os.listdir(source):
            _copy(os.path.join(source, name), os.path.join(target, name), False)
    elif not os.path.exists(source):  # A dangling link, such as an editor's lock.
        os.symlink(os.readlink(source), target)
    elif not os.path.exists(target):
        shutil.copy2(source, target)
    elif os.path.getmtime(source) > os.path.getmtime(target):
        remove(target)
        shutil.copy2(source, target)
