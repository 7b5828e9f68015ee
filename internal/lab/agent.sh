#!/bin/bash
# agent.sh IMAGE makes an ext4 image with QEMU's guest agent and a shell, which the lab's guest mounts as its Debian.
# The agent's package is unpacked, and never installed. Its libraries are those that QEMU needs too.
set -euo pipefail
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
(cd "$work" && apt-get -q download qemu-guest-agent && dpkg-deb -x ./*.deb package)
for program in "$work"/package/usr/sbin/qemu-ga /bin/sh /bin/ip /bin/sleep /bin/head /bin/sync /bin/cksum; do
	install -D -t "$work/root/usr/bin" "$program"
	ldd "$program" | grep -o '/[^ ]*' | xargs cp --parents -t "$work/root"
done
# The agent runs this around each freeze, and a test says what it does.
printf '#!/bin/sh\n. /run/hook\n' | install /dev/stdin "$work/root/usr/bin/hook"
ln -s usr/bin "$work/root/bin"
rm -f "$1.new"
mkfs.ext4 -q -d "$work/root" "$1.new" 48M
mv "$1.new" "$1"
