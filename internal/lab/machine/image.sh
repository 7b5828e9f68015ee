#!/bin/bash
# Turns a Debian root into a machine's disk, kernel and initramfs. It changes the root, and
# can be repeated. Run it in a mount namespace of its own.
#
# Arguments: the root, and the directory to make.
set -eu
root=$1 out=$2

inside() { chroot "$root" "$@"; }

mount -t proc proc "$root/proc"
mount --bind /dev "$root/dev"

# Each machine takes its identity from QEMU's UUID and the kernel's command line.
: >"$root/etc/machine-id"
rm -f "$root/etc/hostname" "$root/etc/resolv.conf"
echo '127.0.0.1 localhost a b' >"$root/etc/hosts"
echo '/dev/vda / ext4 defaults 0 0' >"$root/etc/fstab"

# These addresses are also in network.go.
for number in 1 2; do
	cat >"$root/etc/systemd/network/machine-$number.network" <<END
[Match]
MACAddress=52:54:00:00:00:0$number
[Network]
Address=10.78.$number.2/32
LinkLocalAddressing=no
[Route]
Gateway=10.78.0.1
GatewayOnLink=yes
END
done

# Only the lab's own network namespaces reach a machine, so root needs no password.
inside passwd --quiet --delete root
printf '%s\n' 'PermitRootLogin yes' 'PermitEmptyPasswords yes' >"$root/etc/ssh/sshd_config.d/lab.conf"

# An emulated processor is slow, so the tests start the storage servers that they need.
inside systemctl --quiet enable systemd-networkd.service
inside systemctl --quiet disable nfs-server.service nfs-blkmap.service rpcbind.service rpcbind.socket \
	tgt.service open-iscsi.service iscsid.service rtslib-fb-targetctl.service
inside systemctl --quiet mask user@.service getty@.service serial-getty@.service systemd-binfmt.service ldconfig.service \
	systemd-journal-catalog-update.service systemd-network-generator.service systemd-networkd-wait-online.service \
	apt-daily.timer apt-daily-upgrade.timer dpkg-db-backup.timer e2scrub_all.timer e2scrub_reap.service fstrim.timer logrotate.timer

# Debian has a hundred profiles for programs that are not here, and each boot would compile them.
find "$root/etc/apparmor.d" -maxdepth 1 -type f ! -name '*libvirt*' -delete

# libvirt takes most of a minute to probe each emulator that it finds.
rm -f "$root/usr/bin/qemu-system-i386"

echo MODULES=list >"$root/etc/initramfs-tools/conf.d/lab"
printf '%s\n' virtio_pci virtio_blk ext4 >"$root/etc/initramfs-tools/modules"
inside update-initramfs -u

cp "$(dirname "$0")/libvirt.cil" "$root/root/lab-libvirt.cil"
inside semodule --noreload --install /root/lab-libvirt.cil

umount "$root/proc" "$root/dev"

# With its labels made here, a machine need not relabel itself and boot twice.
sed -i 's/^SELINUX=.*/SELINUX=enforcing/' "$root/etc/selinux/config"
inside setfiles -F -m /etc/selinux/default/contexts/files/file_contexts /

mkdir "$out"
cp "$root"/boot/vmlinuz-* "$out/vmlinuz"
cp "$root"/boot/initrd.img-* "$out/initrd"
mke2fs -q -t ext4 -d "$root" "$out/disk" 6G
