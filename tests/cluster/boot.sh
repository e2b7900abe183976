# Process 1 of a test machine, in namespaces of its own. The machine is off once its stdin closes.
# Usage: boot.sh FOLDER ADDRESS SITE_PACKAGES HIDDEN...
set -euo pipefail
folder=$1 address=$2 site_packages=$3
shift 3
[ $$ = 1 ]

mount -t tmpfs -o mode=755 none /run
mount -t tmpfs none /dev/shm
mkdir /run/machine /run/dependencies /run/sshd
mount --bind "$folder" /run/machine
mount --bind -o ro "$site_packages" /run/dependencies
cd /run/machine
for hidden; do mount -t tmpfs none "$hidden"; done
mount --bind tmp /tmp
for file in etc/*; do mount --bind "$file" "/$file"; done
hostname "$(basename "$folder")"

echo "waiting for eth0"
read -r
ip link set lo up
ip address add "$address/24" dev eth0
ip link set eth0 up

"$(command -v sshd)" -D -e -f /run/machine/sshd_config 2>sshd.log &
cat
