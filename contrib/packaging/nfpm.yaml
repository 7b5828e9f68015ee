# The Makefile stages the files under build/root, and sets the variables.
name: handoff
# The packages of 0.1.0 and 0.2.0 are numbered by date, as 0.20261224.2319. Without an epoch, they would count as newer.
epoch: "1"
version: ${VERSION}
version_schema: none
release: "1"
arch: ${ARCH}
section: admin
priority: optional
maintainer: ${MAINTAINER}
description: |-
  live migration of libvirt guests over slow networks
  Handoff is a destination for "virsh migrate". It deduplicates a running guest's
  memory and disks against base images, compresses the rest as hard as the link
  and the CPU allow, and sends it to another host over one TLS connection.

contents:
  - {src: build/root/usr/bin/handoff, dst: /usr/bin/handoff}
  - {src: build/root/etc/libvirt/hooks/qemu.d/handoff, dst: /etc/libvirt/hooks/qemu.d/handoff, type: config}
  - {src: build/root/usr/lib/systemd/system/handoff.service, dst: /usr/lib/systemd/system/handoff.service}
  - {src: build/root/usr/share/man/man1/*, dst: /usr/share/man/man1/}
  - src: build/root/usr/share/bash-completion/completions/handoff
    dst: /usr/share/bash-completion/completions/handoff
  - src: build/root/usr/share/fish/vendor_completions.d/handoff.fish
    dst: /usr/share/fish/vendor_completions.d/handoff.fish
  - src: build/root/usr/share/zsh/site-functions/_handoff
    dst: /usr/share/zsh/site-functions/_handoff
    packager: rpm
  - src: build/root/usr/share/zsh/site-functions/_handoff
    dst: /usr/share/zsh/vendor-completions/_handoff
    packager: deb
  - {src: build/root/usr/share/doc/handoff, dst: /usr/share/doc/handoff, type: tree}
  - {src: build/root/usr/share/handoff, dst: /usr/share/handoff, type: tree}
  - {src: build/changelog.Debian.gz, dst: /usr/share/doc/handoff/changelog.Debian.gz, packager: deb}
  - {src: contrib/packaging/copyright, dst: /usr/share/doc/handoff/copyright}

scripts:
  postinstall: contrib/packaging/postinstall
  preremove: contrib/packaging/preremove

rpm:
  scripts:
    posttrans: contrib/packaging/posttrans

overrides:
  deb:
    depends: ["${DEB_LIBC}", liblzma5, qemu-utils]
    recommends: [libvirt-daemon-system, libvirt-clients]
  rpm:
    depends: ["${RPM_LIBC}", xz-libs, qemu-img]
    recommends: [libvirt-daemon-driver-qemu, libvirt-client]
