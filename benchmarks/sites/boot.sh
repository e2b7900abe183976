# Process 1 of a host, in namespaces of its own. All its processes end once its stdin closes.
# Usage: boot.sh FOLDER
set -euo pipefail
[ $$ = 1 ]
cd "$1"

mount -t tmpfs -o mode=755 none /run
mount -t tmpfs none /dev/shm
# A short path, since Ray puts its sockets there.
mkdir /run/tmp
mount --bind tmp /run/tmp
for file in etc/*; do [ ! -e "/$file" ] || mount --bind "$file" "/$file"; done
hostname "$(basename "$1")"

echo ready
cat
