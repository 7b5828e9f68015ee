#!/bin/bash
# Gives a root libvirt's modular daemons in place of libvirtd, as on Fedora and Enterprise Linux.
# mmdebstrap runs it inside the new root.
#
# Debian does not ship these daemons. Each is a few files around the packaged libvirt and one of
# its packaged drivers, so only those files are compiled, from the source of the same version.
set -euo pipefail
work=$(mktemp -d)
cd "$work"

cat /etc/apt/sources.list /etc/apt/sources.list.d/*.list | sed 's/^deb /deb-src /' >/etc/apt/sources.list.d/source.list
apt-get -qq update
apt-get -qq -o APT::Sandbox::User=root source "libvirt=$(dpkg-query -Wf '${source:Version}' libvirt0)" >/dev/null
cd libvirt-*/

meson setup build --prefix=/usr --sysconfdir=/etc --localstatedir=/var -Drunstatedir=/run -Dno_git=true \
	--buildtype=plain --auto-features=disabled -Ddriver_remote=enabled -Ddriver_libvirtd=enabled >/dev/null
ninja --quiet -C build src/admin/libvirt_admin_driver.a src/access/viraccessapicheck{,qemu}.h \
	src/remote/{remote,qemu,lxc}_{protocol.c,protocol.h,daemon_dispatch_stubs.h}

read -ra flags <<<"$(pkg-config --cflags gio-2.0 gnutls libtirpc libxml-2.0)"
flags+=(-w -DIN_LIBVIRT '-Dabs_top_builddir=""' '-Dabs_top_srcdir=""' -I{.,build}{,/include,/src{,/access,/admin,/conf,/remote,/rpc,/util}})
read -ra libraries <<<"$(pkg-config --libs gio-2.0 libtirpc libxml-2.0)"
libraries+=(build/src/admin/libvirt_admin_driver.a -l:libvirt{,-lxc,-qemu}.so.0)

# The dispatcher is the largest file. It asks only whether its daemon has a driver, and not which.
gcc "${flags[@]}" -c build/src/remote/{remote,qemu,lxc}_protocol.c src/remote/remote_daemon_stream.c
gcc "${flags[@]}" -DMODULE_NAME -c src/remote/remote_daemon_dispatch.c

# build NAME ARGUMENTS...
build() {
	gcc "${flags[@]}" -DDAEMON_NAME="\"$1\"" -o "/usr/sbin/$1" "${@:2}" src/remote/remote_daemon{,_config}.c \
		{remote,qemu,lxc}_protocol.o remote_daemon_stream.o "${libraries[@]}"
}
for driver in qemu network nodedev nwfilter secret storage; do
	build "virt${driver}d" -DMODULE_NAME="\"$driver\"" remote_daemon_dispatch.o
done
build virtproxyd -DVIRTPROXYD -DWITH_IP -DSOCK_PREFIX='"libvirt"' src/remote/remote_daemon_dispatch.c

rm -r /usr/sbin/libvirtd /etc/apt/sources.list.d/source.list "$work"
