#!/bin/bash
# Builds the benchmark's disks: base.img, and over it NAME.qcow2 for a workload.
#
#   build.sh DIR base
#   build.sh DIR other    # other.img: the same release, installed apart with other packages
#   build.sh DIR NAME
#
# A workload is a script with the functions install (run once, in a chroot), start
# and check (run in the guest), and the variable packages. If it sets keeps_deleted, its disk
# keeps what apt has downloaded and what has been deleted.
set -euo pipefail
[ -n "${IN_NAMESPACE-}" ] || IN_NAMESPACE=1 exec unshare --mount --pid --fork --mount-proc "$0" "$@"
here=$(dirname "$(realpath "$0")") dir=$1 name=$2
work=$dir/$name.new
rm -rf "$work" && mkdir -p "$work/root"

# install_system SIZE MMDEBSTRAP_OPTIONS...
install_system() {
	mmdebstrap --quiet "${@:2}" bookworm "$work/root"
	mke2fs -q -t ext4 -E lazy_itable_init=0,lazy_journal_init=0 -d "$work/root" "$work/disk" "$1"
	qemu-img convert -O raw "$work/disk" "$work/result"
	mv "$work/result" "$dir/$name.img"
}

if [ "$name" = base ]; then
	install_system 8G --variant=important --include=python3,openssh-server,wamerican
elif [ "$name" = other ]; then
	install_system 3G --variant=minbase --include=systemd-sysv,nginx-light,curl,python3
else
	size=8G keeps_deleted=
	# shellcheck source=/dev/null
	. "$here/$name.sh"
	cp --sparse=always "$dir/base.img" "$work/disk"
	if [ $size != 8G ]; then
		truncate -s $size "$work/disk"
		RESIZE2FS_FORCE_ITABLE_INIT=1 resize2fs -f "$work/disk"
	fi
	root=$work/root
	if [ -n "$keeps_deleted" ]; then
		mount -o loop "$work/disk" "$root"
	else
		mount -o loop,discard "$work/disk" "$root"
		# What apt downloads never touches the disk.
		for scratch in var/cache/apt var/lib/apt/lists; do mount -t tmpfs tmpfs "$root/$scratch"; done
	fi
	for scratch in tmp run; do mount -t tmpfs tmpfs "$root/$scratch"; done
	for borrowed in dev proc etc/resolv.conf etc/apt/apt.conf.d; do mount --rbind "/$borrowed" "$root/$borrowed"; done
	printf '#!/bin/sh\nexit 101\n' >"$root/usr/sbin/policy-rc.d" && chmod +x "$root/usr/sbin/policy-rc.d"
	cp "$here/$name.sh" "$root/workload"
	DEBIAN_FRONTEND=noninteractive LC_ALL=C.UTF-8 chroot "$root" sh -ec '
		. /workload
		apt-get -qq update
		apt-get -qq --no-install-recommends install $packages >/dev/null
		install'
	[ -n "$keeps_deleted" ] || fstrim "$root"
	mount -o remount,ro "$root"
	qemu-img create -q -f qcow2 -b "$work/disk" -F raw "$work/result"
	qemu-img rebase -f qcow2 -b "$dir/base.img" -F raw "$work/result"
	umount -l "$root"
	mv "$work/result" "$dir/$name.qcow2"
fi
rm -rf "$work"
