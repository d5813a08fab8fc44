"""The Linux system calls for namespaces, and a launcher that starts a process in a network namespace.

    python -m abrlab.testbed.engines.packet.linux DESCRIPTOR ENGINE_PID ROLE [COMMAND...]

DESCRIPTOR is an inherited file descriptor of the namespace. The role `players` runs abrlab's emulated
players. The roles `client` and `helper` run a user's COMMAND, in such a way that none of its processes can
outlive the run:

    engine -> launcher -> init (PID 1 of a new PID namespace) -> COMMAND

When init exits, the kernel kills everything else in its PID namespace, including daemons. Init exits when the
engine, the launcher or COMMAND does. The exception is a `helper` that exits successfully: init then waits for
any daemons that it started.
"""

import ctypes
import os
import pwd
import select
import signal
import sys
from collections.abc import Callable
from contextlib import suppress

NEW_MOUNTS, NEW_PROCESSES, NEW_NETWORK = 0x00020000, 0x20000000, 0x40000000

_SET_PARENT_DEATH_SIGNAL = 1
_AMBIENT_CAPABILITIES, _CLEAR_ALL = 47, 4
_RECURSIVE, _SLAVE = 0x4000, 0x80000
_NO_SETUID_DEVICES_OR_EXEC = 0xE


def _call(name: str, *arguments: int | bytes | None) -> None:
    """Call the C library. Python's `os` has no `unshare` or `setns` before 3.12."""
    words = [ctypes.c_ulong(given) if isinstance(given, int) else given for given in arguments]
    if getattr(ctypes.CDLL(None, use_errno=True), name)(*words) == -1:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number), name)


def unshare(kinds: int) -> None:
    """Move the calling thread, and no other, to new namespaces."""
    _call("unshare", kinds)


def enter_network(descriptor: int) -> None:
    """Move the calling thread, and those that it starts later, to a network namespace."""
    _call("setns", descriptor, NEW_NETWORK)


def die_with_parent() -> None:
    _call("prctl", _SET_PARENT_DEATH_SIGNAL, signal.SIGKILL, 0, 0, 0)


def drop_ambient_capabilities() -> None:
    _call("prctl", _AMBIENT_CAPABILITIES, _CLEAR_ALL, 0, 0, 0)


def mount_proc_and_sys() -> None:
    """Remount /proc and /sys to show the caller's own processes and devices. The host is not affected."""
    unshare(NEW_MOUNTS)
    _call("mount", None, b"/", None, _RECURSIVE | _SLAVE, None)
    _call("mount", b"proc", b"/proc", b"proc", _NO_SETUID_DEVICES_OR_EXEC, None)
    _call("mount", b"sysfs", b"/sys", b"sysfs", _NO_SETUID_DEVICES_OR_EXEC, None)


_GRACE_S = 2
"""How long a program has to exit after SIGTERM, before it gets SIGKILL."""
# SIGINT, SIGQUIT and SIGHUP are received and ignored: the terminal sends them to the user's program directly.
_HANDLED_SIGNALS = {
    signal.SIGCHLD,
    signal.SIGTERM,
    signal.SIGALRM,
    signal.SIGINT,
    signal.SIGQUIT,
    signal.SIGHUP,
}


def _fork(work: Callable[[], int]) -> int:
    if child := os.fork():
        return child
    status = 126
    try:
        status = work()
    except OSError as error:
        print(f"abrlab: error: cannot start {sys.argv[4]!r}: {error.strerror}", file=sys.stderr, flush=True)
    finally:
        os._exit(status)


def _supervise(child: int) -> int:
    """Reap child processes and forward SIGTERM. Returns the exit status of `child`, as a shell reports it."""
    while True:
        number = signal.sigwait(_HANDLED_SIGNALS)
        if number == signal.SIGTERM:
            os.kill(child, signal.SIGTERM)
            signal.alarm(_GRACE_S)
        elif number == signal.SIGALRM:
            os.kill(child, signal.SIGKILL)
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == child:
                status = os.waitstatus_to_exitcode(ended[1])
                return status if status >= 0 else 128 - status


def _init(role: str, command: list[str], read_end: int, write_end: int) -> int:
    """PID 1 of the PID namespace. It cannot see its parent, so a pipe shows whether that is still alive."""
    die_with_parent()
    os.close(write_end)
    if select.select([read_end], [], [], 0)[0]:
        return 1  # The parent exited before `die_with_parent` took effect.
    with suppress(OSError):  # Some containers forbid mounts. Only tools such as ps will notice.
        mount_proc_and_sys()
    status = _supervise(_fork(lambda: _exec(command)))
    if role == "helper" and not status:
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0] or signal.sigwait(_HANDLED_SIGNALS) != signal.SIGTERM:
                pass
    return status


def _exec(command: list[str]) -> int:
    """Replace this process with `command`. Under sudo, it runs as the user who called sudo."""
    drop_ambient_capabilities()
    if os.geteuid() == 0 and os.environ.get("SUDO_UID", "").isdecimal():
        with suppress(KeyError):
            _switch_user(pwd.getpwuid(int(os.environ["SUDO_UID"])))
    for ignored_by_python in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(ignored_by_python, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _HANDLED_SIGNALS)
    os.execvp(command[0], command)


def _switch_user(user: pwd.struct_passwd) -> None:
    os.initgroups(user.pw_name, user.pw_gid)
    os.setgid(user.pw_gid)
    os.setuid(user.pw_uid)
    os.environ.update(HOME=user.pw_dir, USER=user.pw_name, LOGNAME=user.pw_name)


def main() -> int:
    descriptor, engine_pid = map(int, sys.argv[1:3])
    role, command = sys.argv[3], sys.argv[4:]
    die_with_parent()
    if os.getppid() != engine_pid:
        return 1  # The engine exited before `die_with_parent` took effect.
    if role == "players":
        from abrlab.testbed.players import process

        enter_network(descriptor)
        process.main()
        return 0
    signal.pthread_sigmask(signal.SIG_BLOCK, _HANDLED_SIGNALS)
    try:
        enter_network(descriptor)
        unshare(NEW_PROCESSES)
    except OSError as error:
        print(f"abrlab: error: the kernel refused a PID namespace: {error.strerror}", file=sys.stderr)
        return 126
    os.close(descriptor)
    read_end, write_end = os.pipe()
    return _supervise(_fork(lambda: _init(role, command, read_end, write_end)))


if __name__ == "__main__":
    sys.exit(main())
