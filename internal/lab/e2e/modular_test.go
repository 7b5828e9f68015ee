package e2e

import (
	"strings"
	"syscall"
	"testing"

	"handoff/internal/lab"
)

// mixedSite has libvirtd on A, and virtqemud with its siblings on B.
func mixedSite(t *testing.T) *site {
	s := newSite(t, lab.Options{RootA: lab.Cache("newest"), RootB: lab.Cache("modular")})
	s.sh(s.B, `[ "$(cat "/proc/$(cat /run/virtqemud.pid)/comm")" = virtqemud ]; [ ! -e /run/libvirt/libvirt-sock ]`)
	return s
}

func (s *site) moveAndFind(from *lab.Host, domain, wantState string) (said string) {
	s.t.Helper()
	to := s.Other(from)
	said = s.run(from, "handoff", "move", domain, to.Name)
	if here, there := s.state(from, domain), s.state(to, domain); here != "absent" || there != wantState {
		s.t.Fatalf("the guest is %s on %s and %s on %s, after\n%s", here, from.Name, there, to.Name, said)
	}
	return said
}

func TestBetweenLibvirtdAndModularDaemons(t *testing.T) {
	s := mixedSite(t)
	if said := s.run(s.B, "handoff", "doctor"); strings.Contains(said, "can come here") {
		t.Errorf("with all daemons running, the doctor says\n%s", said)
	}
	s.must(s.A.WriteSystemImage(diskPath, 8*mib, mib))
	content := s.flatDigest(s.A, diskPath)
	s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath}), true)

	// The guest is tracked at B only if virtqemud has loaded the hook.
	for _, from := range s.Hosts() {
		if said := s.moveAndFind(from, "g", "running"); s.flatDigest(s.Other(from), diskPath) != content {
			t.Fatalf("the disk has changed, after\n%s", said)
		}
		s.sh(s.Other(from), `grep "$1 fuse.handoff" /proc/mounts`, diskPath)
	}
	if !full {
		return
	}
	s.sh(s.A, `virsh destroy g; handoff untrack g`)
	for _, from := range s.Hosts() {
		s.moveAndFind(from, "g", "shut off")
	}
	s.virsh(s.A, "start", "g")
	for _, from := range s.Hosts() {
		s.moveAndFind(from, "g", "running")
	}
	if s.flatDigest(s.A, diskPath) != content {
		t.Error("the disk has changed")
	}
}

func TestVirtqemudWithoutItsSiblings(t *testing.T) {
	inFullSuiteOnly(t)
	s := mixedSite(t)
	for i, h := range s.Hosts() {
		s.must(h.StartDefaultNetwork(i + 1))
		s.sh(h, `virsh pool-define-as images dir --target "$1"; virsh pool-start images; virsh pool-autostart images`, lab.Images)
	}
	s.sh(s.A, `virsh vol-create-as images pooled.img 1M; truncate -s 1M "$1"`, diskPath)
	s.start(s.A, bareSpec("plain", lab.Disk{Path: diskPath}), false)
	networked := bareSpec("networked")
	networked.Edit = withInterfaces(lab.DefaultInterface())
	s.start(s.A, networked, false)
	pooled := bareSpec("pooled")
	pooled.Edit = merge(t, `<devices><disk type='volume'><source pool='images' volume='pooled.img'/><target dev='vda'/></disk></devices>`)
	s.start(s.A, pooled, false)

	s.must(s.B.StopSiblings())
	said := s.run(s.B, "handoff", "doctor")
	for _, daemon := range []string{"virtnetworkd", "virtstoraged", "virtsecretd", "virtnwfilterd"} {
		if !strings.Contains(said, "enable --now "+daemon+".socket") {
			t.Errorf("the doctor does not miss %s:\n%s", daemon, said)
		}
	}
	for _, from := range s.Hosts() {
		s.moveAndFind(from, "plain", "running")
	}
	for domain, daemon := range map[string]string{"networked": "virtnetworkd", "pooled": "virtstoraged"} {
		said, err := s.A.Run("handoff", "move", domain, "b")
		if err == nil || !strings.Contains(said, daemon) || s.state(s.A, domain) != "running" {
			t.Errorf("without %s, the move says\n%s", daemon, said)
		}
	}

	s.must(s.B.Stop("libvirtd", syscall.SIGTERM))
	s.must(s.B.StartLibvirt())
	for _, from := range s.Hosts() {
		s.moveAndFind(from, "networked", "running")
		s.moveAndFind(from, "pooled", "running")
	}
}

func TestTethersBetweenLibvirtdAndModularDaemons(t *testing.T) {
	inFullSuiteOnly(t)
	for name, options := range map[string]lab.Options{
		"home has libvirtd":  {RootA: lab.Cache("newest"), RootB: lab.Cache("modular")},
		"home has virtqemud": {RootA: lab.Cache("modular"), RootB: lab.Cache("newest")},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, options)
			g := s.startTethered(lab.DefaultInterface())
			talk := s.converse(lab.GuestIPv4, turnSize)
			s.hop(g, s.A, s.B)
			s.stillTalk("a to b", talk)
			s.awaitTethers(s.B, "away a up udp")
			s.hop(g, s.B, s.A)
			s.stillTalk("b to a", talk)
			s.hop(g, s.A, s.B)
			s.sh(s.B, `handoff tether release g; [ -n "$(ls /sys/class/net/virbr0/brif)" ]`)
			s.noTetherIsLeft(s.A, s.B)
		})
	}
}

func TestStockURIWithSSH(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{RootA: lab.Cache("modular"), RootB: lab.Cache("modular")})
	key := s.Dir + "/key"
	s.sh(s.A, `ssh-keygen -q -t ed25519 -N '' -f "$1"`, key)
	for _, h := range s.Hosts() {
		s.sh(h, `mkdir /run/sshd; cp "$1.pub" /run/authorized; cp "$1.pub" /run/forwarding; sed -i 's/^/command="false" /' /run/forwarding
			echo "[$2]:2222 $(cat /etc/ssh/ssh_host_ed25519_key.pub)" >/etc/ssh/ssh_known_hosts`, key, s.Other(h).Address)
		for port, keys := range map[string]string{"2222": "/run/authorized", "2223": "/run/forwarding"} {
			s.must(h.Spawn("sshd"+port, "/usr/sbin/sshd", "-D", "-e", "-p", port, "-o", "ListenAddress="+h.Address, "-o", "AuthorizedKeysFile="+keys))
			s.eventually(func() error {
				_, err := h.Run("grep", "-q", "listening", "/var/log/sshd"+port+".log")
				return err
			})
		}
	}
	s.virsh(s.A, "create", s.newGuest(bareSpec("g")).XML)
	migrate := func(from *lab.Host, uri string) error {
		s.configureHost(from, "stock_peers = [\"10.77.0.0/24\"]\nstock_uri = \""+uri+"\"")
		to := s.Other(from)
		_, err := from.Virsh("migrate", "--live", "--p2p", "g", to.HandoffURI(), "tcp://"+to.Address)
		return err
	}

	s.must(migrate(s.A, "qemu+ssh://root@%s:2222/system?no_verify=1&keyfile="+key))
	s.mustFail(migrate(s.B, "qemu+ssh://root@%s:2222/system"), "stock_uri", "Permission denied")
	s.mustFail(migrate(s.B, "qemu+ssh://root@%s:2223/system?keyfile="+key), "Host key verification failed")
	s.must(migrate(s.B, "qemu+ssh://%s:2222/system?keyfile="+key))
	s.must(migrate(s.A, "qemu+ssh://%s:2223/system?no_verify=1&socket=/run/libvirt/virtqemud-sock&keyfile="+key))
	if state := s.state(s.B, "g"); state != "running" {
		t.Errorf("the guest is %s", state)
	}
	for _, h := range s.Hosts() {
		s.eventually(func() error {
			_, err := h.Run("sh", "-c", `! grep -x ssh /proc/[0-9]*/comm && ! grep 'handoff starts' /var/log/handoff.log`)
			return err
		})
	}
}
