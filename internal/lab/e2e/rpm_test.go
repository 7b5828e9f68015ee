//go:build product

package e2e

import (
	"path/filepath"
	"testing"

	"handoff/internal/lab"
)

// The hosts have an SELinux policy that does not run, as a system has while its image is built.
func TestProductRPM(t *testing.T) {
	t.Parallel()
	root := filepath.Join(t.TempDir(), "root")
	onMachine(t, "", `cp -a "$1" "$2"`, lab.Cache("product"), root)
	s := startSite(t, lab.Options{RootA: root, RootB: root})
	onMachine(t, "", `cp "${HANDOFF_RPM:?make test-product sets it}" "$1/handoff.rpm"`, s.Dir)
	for _, h := range s.Hosts() {
		onMachine(t, root, `cp -a var/lib/selinux "$1"`, h.Path("/var/lib"))
	}
	// rpm does not know of the libraries that dpkg has installed.
	const rpm = `rpm() { command rpm --dbpath /var/lib/rpm "$@"; }; `
	const hasModule = `semodule -l | grep -qx handoff; ls -Z /etc/libvirt/hooks/qemu.d/handoff | grep -q :bin_t:`
	s.sh(s.A, rpm+`rpm -i --nodeps "$1/handoff.rpm"; rpm -V --nodeps handoff; `+hasModule, s.Dir)

	// The policy comes later in the same transaction.
	s.sh(s.B, rpm+`mv /etc/selinux /etc/later; rpm -i --nodeps --noposttrans "$1/handoff.rpm"; mv /etc/later /etc/selinux
		if semodule -l | grep handoff; then exit 1; fi
		rpm -q --queryformat '%{POSTTRANS}' handoff | sh; `+hasModule, s.Dir)

	for _, h := range s.Hosts() {
		s.sh(h, `kill -HUP "$(cat /run/libvirtd.lab-pid)"`)
	}
	s.must(s.Pair())
	s.systemImage(s.A, diskPath)
	s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath}), true)
	s.sh(s.A, `handoff doctor; handoff move g b`)
	s.sameContent(diskPath)

	s.sh(s.B, rpm+`rpm -e handoff; test ! -e /usr/bin/handoff; test ! -e /etc/libvirt/hooks/qemu.d/handoff; test -e /etc/handoff/key.pem`)
	if state := s.state(s.B, "g"); state != "running" {
		t.Errorf("without the package, the guest is %s", state)
	}
}
