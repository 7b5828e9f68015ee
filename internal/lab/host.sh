# The first process of a lab host. It starts in new mount, network, UTS and PID
# namespaces, so every mount below is private, and when it ends the kernel ends
# all that ran on the host.
#
# Arguments: the host's name, the lab's directory, and a root directory or "".
set -eu
name=$1 lab=$2 root=$3
dir=$lab/$name

mount --make-rprivate /
if [ -n "$root" ]; then
	mount --rbind "$root" "$root"
	mount -t tmpfs tmpfs "$root/tmp"
	mkdir -p "$root$lab" "$root/tmp/old"
	mount --bind "$lab" "$root$lab"
	cd "$root"
	pivot_root . tmp/old
	hash -r
	mount -t proc proc /proc
	umount -l /tmp/old
else
	mount -t proc proc /proc
fi
cd /
mount -t sysfs sysfs /sys

mkdir -p "$dir"/{etc,run,lib/libvirt/{images/shared,boot},log/libvirt/qemu,cache}
mkdir -m 777 "$dir/lib/swtpm-localca"
cp -a /etc/. "$dir/etc"
rm -rf "$dir"/etc/{libvirt,handoff,hosts,resolv.conf}
mount --bind "$dir/etc" /etc
mount --bind "$dir/lib" /var/lib
mount --bind "$dir/log" /var/log
mount --bind "$dir/cache" /var/cache
mount --bind "$lab/shared" /var/lib/libvirt/images/shared
mount -t tmpfs -o mode=755 tmpfs /run

# A /dev without kvm: where QEMU's user cannot use that node, libvirt probes
# QEMU anew at every start, which takes a minute.
umount -R -l /dev 2>/dev/null || true
mount -t tmpfs -o mode=755 tmpfs /dev
for node in null:1:3 zero:1:5 full:1:7 random:1:8 urandom:1:9 tty:5:0 fuse:10:229; do
	IFS=: read -r file major minor <<<"$node"
	mknod -m 666 "/dev/$file" c "$major" "$minor"
done
# Stock post-copy, in the benchmark, needs this one.
if [ -e /sys/class/misc/userfaultfd/dev ]; then
	mknod -m 666 /dev/userfaultfd c 10 "$(cut -d: -f2 /sys/class/misc/userfaultfd/dev)"
fi
mkdir /dev/pts /dev/shm /dev/net
mknod -m 666 /dev/net/tun c 10 200
mount -t devpts -o newinstance,ptmxmode=666 devpts /dev/pts
ln -s pts/ptmx /dev/ptmx
ln -s /proc/self/fd /dev/fd
# libvirt probes each emulator that it finds, and no guest uses this one.
if [ -e /usr/bin/qemu-system-i386 ]; then
	mount --bind /dev/null /usr/bin/qemu-system-i386
fi
# As under systemd, so that QEMU's own namespace follows our mounts.
mount --make-rshared /

echo "$name" >/proc/sys/kernel/hostname
echo "127.0.0.1 localhost $name" >/etc/hosts
ip link set lo up

mkdir /etc/libvirt
cat >/etc/libvirt/libvirtd.conf <<END
host_uuid = "$(cat /proc/sys/kernel/random/uuid)"
auth_unix_rw = "none"
listen_tls = 0
listen_tcp = 1
auth_tcp = "none"
END
if [ ! -e /usr/sbin/libvirtd ]; then
	for daemon in /usr/sbin/virt{qemu,network,nodedev,nwfilter,secret,storage,proxy}d; do
		cp /etc/libvirt/libvirtd.conf "/etc/libvirt/${daemon##*/}.conf"
	done
	rm /etc/libvirt/libvirtd.conf
	# virtproxyd is here for its ports. Many such hosts lack it, so nothing may count on its libvirt-sock.
	echo 'unix_sock_dir = "/run/virtproxyd"' >>/etc/libvirt/virtproxyd.conf
	mkdir /run/virtproxyd
	# Without a URI, Debian's virsh looks only for libvirtd.
	echo 'uri_default = "qemu:///system"' >/etc/libvirt/libvirt.conf
fi
cat >/etc/libvirt/qemu.conf <<END
cgroup_controllers = []
stdio_handler = "file"
security_driver = "none"
END

echo ready
# Bash reaps orphans while it waits here for the lab to close the pipe.
read -r _ || true
