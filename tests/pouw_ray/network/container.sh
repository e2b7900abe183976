# Runs a command as a container would: a user with no name and no home, a read-only install, 64 MB of shared
# memory, and a cgroup's files. The mounts must be in a namespace of their own, so the machine keeps its own.
# Usage: unshare --mount bash container.sh FOLDER LIMIT_BYTES PYTHON_PREFIX SITE_PACKAGES CLONE UV COMMAND...
set -euo pipefail
folder=$1 limit=$2
[ "$(readlink /proc/self/ns/mnt)" != "$(readlink "/proc/$PPID/ns/mnt")" ]

mount --bind -o ro "$3" "$folder/python"
mount --bind -o ro "$4" "$folder/dependencies"
mount --bind -o ro "$5" "$folder/source"
mount --bind -o ro "$6" "$folder/uv"
mount -t tmpfs -o size=64m none /dev/shm
mount -t tmpfs -o mode=755 none /sys/fs/cgroup
echo "$limit" >/sys/fs/cgroup/memory.max
echo 200000000 >/sys/fs/cgroup/memory.current
printf 'anon 200000000\nshmem 0\nactive_file 0\ninactive_file 0\n' >/sys/fs/cgroup/memory.stat
shift 6

cd "$folder/project"
exec setpriv --reuid=54321 --regid=54321 --clear-groups \
  env -i PATH="$folder:/usr/bin:/bin" LD_LIBRARY_PATH="$folder/python/lib" TMPDIR="$folder/tmp" \
  UV_NO_CACHE=1 UV_OFFLINE=1 UV_NO_CONFIG=1 "$@"
