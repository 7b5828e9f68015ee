package e2e

import (
	"fmt"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/control"
	"handoff/internal/lab"
)

const (
	bridgedIPv4 = "192.168.9.10"
	bridgedIPv6 = "fd00:9::10"
	// dockersFirewall is what Docker leaves on a host.
	dockersFirewall = `echo 1 | tee /proc/sys/net/bridge/bridge-nf-call-iptables /proc/sys/net/bridge/bridge-nf-call-ip6tables
		iptables -P FORWARD DROP; ip6tables -P FORWARD DROP`
)

// addHomeBridge makes br0, which takes its address from its ports.
func (s *site) addHomeBridge(h *lab.Host) {
	s.t.Helper()
	s.sh(h, `ip link add br0 type bridge; ip address add 192.168.9.1/24 dev br0; ip address add fd00:9::1/64 dev br0 nodad; ip link set br0 up`)
}

// startOnHomeBridge starts a tethered guest on br0 of A.
func (s *site) startOnHomeBridge() *lab.Guest {
	s.t.Helper()
	s.configure(`mode = "s2"`)
	s.addHomeBridge(s.A)
	nic := bridgedInterface()
	nic.MAC = lab.DefaultInterface().MAC
	g := s.start(s.A, lab.Spec{Name: "g", MemoryMiB: 128, Workload: &lab.Workload{MemoryMiB: 1, HotKiB: 4}, Edit: withInterfaces(nic)}, false)
	s.expectAnswer(g, s.A, "address eth0 1500 "+bridgedIPv4+"/24 "+bridgedIPv6+"/64", "done")
	s.awaitEcho(s.A, bridgedIPv4, bridgedIPv6)
	s.run(s.A, "handoff", "tether", "add", "g")
	return g
}

// startBareTethered starts a guest without an operating system on br0 of A.
func (s *site) startBareTethered(edit func(*libvirtxml.DomainInterface)) {
	s.t.Helper()
	nic := bridgedInterface()
	edit(&nic)
	spec := bareSpec("g")
	spec.Edit = withInterfaces(nic)
	s.start(s.A, spec, false)
	s.run(s.A, "handoff", "tether", "add", "g")
}

func plainInterface(*libvirtxml.DomainInterface) {}

// awaitEcho waits until a new connection from a host to each address carries full frames both ways.
func (s *site) awaitEcho(h *lab.Host, addresses ...string) {
	s.t.Helper()
	for _, address := range addresses {
		s.eventually(func() error {
			conn, err := h.Dial(address, lab.EchoPort)
			if err != nil {
				return fmt.Errorf("%w; a has %+v", err, s.tethers(s.A))
			}
			defer conn.Close()
			if err := exchangeWithin(conn, 3*time.Second); err != nil {
				return fmt.Errorf("%w; a has %+v", err, s.tethers(s.A))
			}
			return nil
		})
	}
}

func exchangeWithin(conn net.Conn, limit time.Duration) error {
	if err := conn.SetDeadline(time.Now().Add(limit)); err != nil {
		return err
	}
	return lab.Exchange(conn, turnSize)
}

func (s *site) awaitTetherProblem(h *lab.Host, words string) {
	s.t.Helper()
	s.eventually(func() error {
		tethers := s.tethers(h)
		if len(tethers) != 1 || tethers[0].State != control.TetherDown || !strings.Contains(tethers[0].Problem, words) {
			return fmt.Errorf("%s has %+v, want one that is down with %q", h.Name, tethers, words)
		}
		return nil
	})
}

// defineTetherFilter makes one that has a rule for ebtables, one for iptables, and one with the guest's address.
func (s *site) defineTetherFilter() {
	s.t.Helper()
	for _, h := range s.Hosts() {
		s.sh(h, `echo "$1" >/run/filter.xml; virsh nwfilter-define /run/filter.xml`, `<filter name='echo-only'>
			<rule action='drop' direction='in'><ip protocol='tcp' dstportstart='19'/></rule>
			<rule action='drop' direction='in'><tcp dstportstart='9'/></rule>
			<rule action='drop' direction='out'><ip srcipaddr='$IP' protocol='udp' dstportstart='9'/></rule></filter>`)
	}
}

func TestTetherPassesAFirewallThatForwardsNothing(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.addHomeBridge(s.A)
	s.addHomeBridge(s.B)
	s.defineTetherFilter()
	for _, h := range s.Hosts() {
		s.sh(h, dockersFirewall)
	}
	filtered := lab.DefaultInterface()
	filtered.FilterRef = &libvirtxml.DomainInterfaceFilterRef{
		Filter: "echo-only", Parameters: []libvirtxml.DomainInterfaceFilterParam{{Name: "IP", Value: lab.GuestIPv4}},
	}
	g := s.startTethered(filtered, bridgedInterface())
	s.expectAnswer(g, s.A, "address eth1 1500 "+bridgedIPv4+"/24 "+bridgedIPv6+"/64", "done")
	all := []string{bridgedIPv4, bridgedIPv6, lab.GuestIPv4, lab.GuestIPv6}

	s.hop(g, s.A, s.B)
	s.awaitEcho(s.A, all...)
	s.awaitTethers(s.A, "home b up udp")
	for _, port := range []string{lab.SourcePort, lab.DiscardPort} {
		if conn, err := s.A.Dial(lab.GuestIPv4, port); err == nil {
			conn.Close()
			t.Errorf("the guest's filter does not hold for port %s", port)
		}
	}

	s.sh(s.B, `iptables-save | grep -v ' hf' | iptables-restore`)
	s.must(s.B.Kill(s.tetherServer(s.B), syscall.SIGKILL))
	s.awaitEcho(s.A, all...)

	// No rule of ours overrules this one, so only the interface without a filter gets round it.
	s.sh(s.B, `nft 'add table inet wall; add chain inet wall forward { type filter hook forward priority 0; policy drop; }'`)
	s.awaitTetherProblem(s.A, "IPv4 and IPv6 do not reach interface "+lab.GuestMAC+": the firewall drops them")
	s.awaitEcho(s.A, bridgedIPv4, bridgedIPv6)
	s.sh(s.B, `nft delete table inet wall`)
	s.awaitTethers(s.A, "home b up udp")

	tap := s.sh(s.B, `virsh -q domiflist g | awk 'NR == 2 { print $1 }'`)
	s.run(s.B, "ip", "link", "set", tap, "down")
	s.awaitTetherProblem(s.A, "its tap "+tap+" is down")
	s.run(s.B, "ip", "link", "set", tap, "up")
	s.awaitTethers(s.A, "home b up udp")

	// Another's filter on the tap rules tc out, as does a kernel without it.
	s.sh(s.B, `tc qdisc delete dev "$1" ingress; tc qdisc add dev "$1" ingress || true
		tc filter add dev "$1" ingress protocol all u32 match u32 0 0 flowid :1`, tap)
	s.eventually(func() error {
		_, err := s.B.Run("sh", "-c", `iptables -S FORWARD | grep -e '-i hf.*-1 '`)
		return err
	})
	s.awaitEcho(s.A, all...)
	s.sh(s.B, `tc qdisc delete dev "$1" ingress`, tap)
	s.must(s.B.Kill(s.tetherServer(s.B), syscall.SIGKILL))
	s.eventually(func() error {
		_, err := s.B.Run("sh", "-c", `tc filter show dev "$0" ingress | grep -i mirror`, tap)
		return err
	})

	// A server that has died leaves its filter on the tap, which must not matter on the next bridge.
	s.must(s.B.Stop("handoff", syscall.SIGKILL))
	s.must(s.B.Kill(s.tetherServer(s.B), syscall.SIGKILL))
	s.run(s.B, "handoff", "tether", "release", "g")
	s.must(s.B.StartDaemon())
	s.awaitEcho(s.B, bridgedIPv4)
	s.noTetherIsLeft(s.A, s.B)
	s.sh(s.B, `! { iptables-save; ip6tables-save; } | grep ' hf'`)
}

func TestTetherFollowsTheAddressOfItsBridge(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	g := s.startOnHomeBridge()
	// The guest must be told the new address: it cannot ask everyone for it, and home does not ask for the guest's.
	s.sh(s.A, `nft 'add table netdev deaf; add chain netdev deaf in { type filter hook ingress device br0 priority 0; }
		add rule netdev deaf in ether daddr ff:ff:ff:ff:ff:ff drop
		add rule netdev deaf in icmpv6 type nd-neighbor-solicit ip6 daddr ff02::/16 drop'`)
	hop := func(from, to *lab.Host) {
		t.Helper()
		s.hop(g, from, to)
		s.settled()
		for _, address := range []string{bridgedIPv4, bridgedIPv6} {
			s.run(s.A, "ip", "neighbour", "replace", address, "lladdr", lab.GuestMAC, "dev", "br0", "nud", "permanent")
		}
		s.awaitEcho(s.A, bridgedIPv4, bridgedIPv6)
	}
	hop(s.A, s.B)
	hop(s.B, s.A)
	// Without br_netfilter, the frames cross the bridge there.
	s.sh(s.B, `echo 0 | tee /proc/sys/net/bridge/bridge-nf-call-iptables /proc/sys/net/bridge/bridge-nf-call-ip6tables`)
	hop(s.A, s.B)
	s.sh(s.B, `ebtables -P FORWARD DROP`)
	s.awaitTetherProblem(s.B, "see the rules of ebtables")
	s.sh(s.B, `ebtables -P FORWARD ACCEPT`)
	hop(s.B, s.A)
}

func TestTetherFollowsItsPathAndKeys(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	g := s.startOnHomeBridge()
	s.hop(g, s.A, s.B)
	s.awaitEcho(s.A, bridgedIPv4)
	drop := func(s *site, h *lab.Host, packets string) {
		s.sh(h, `nft "add table inet wall; flush table inet wall; add chain inet wall in { type filter hook input priority 0; }
			add rule inet wall in iifname wan0 $1 drop"`, packets)
	}
	t.Run("a path that shrinks", func(t *testing.T) {
		s := s.in(t)
		for _, h := range s.Hosts() {
			drop(s, h, "meta length gt 1340")
		}
		s.awaitEcho(s.A, bridgedIPv4)
		s.awaitTethers(s.B, "away a up udp")
	})
	t.Run("a path that is too small for QUIC", func(t *testing.T) {
		s := s.in(t)
		for _, h := range s.Hosts() {
			drop(s, h, "meta l4proto udp meta length gt 1100 drop; add rule inet wall in iifname wan0 meta length gt 1280")
		}
		s.awaitTethers(s.B, "away a up tcp")
		s.awaitEcho(s.A, bridgedIPv4)
	})
	t.Run("a new key", func(t *testing.T) {
		s := s.in(t)
		// Only the host with the new key can be reached.
		drop(s, s.A, "meta l4proto { tcp, udp } th dport 7460")
		s.sh(s.B, `nft delete table inet wall || true`)
		s.must(s.B.Stop("handoff", syscall.SIGTERM))
		s.sh(s.B, `rm /etc/handoff/key.pem; handoff init`)
		s.must(s.B.StartDaemon())
		s.Link.SetDown(true)
		s.awaitTethers(s.A, "home b down")
		s.Link.SetDown(false)
		s.run(s.A, "handoff", "peer", "set", "b", "--fingerprint", s.run(s.B, "handoff", "id"))
		s.awaitTethers(s.A, "home b up udp")
		s.awaitEcho(s.A, bridgedIPv4)
	})
}

func TestTetherIsRemovedWhenTheOtherHostIsGone(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.addHomeBridge(s.A)
	s.addHomeBridge(s.B)
	for name, fate := range map[string]string{
		"the guest runs":         "true",
		"the guest was released": "handoff tether release g",
		"the guest has stopped":  "virsh destroy g",
		"the guest is undefined": "virsh destroy g; virsh undefine g",
	} {
		s.cases()(name, func(s *site) {
			s.startBareTethered(plainInterface)
			s.must(s.tryMigrate(s.A, "g", "--live", "--persistent", "--undefinesource"))
			s.settled()
			s.Link.SetDown(true)
			defer s.Link.SetDown(false)
			s.sh(s.B, fate)
			for _, h := range s.Hosts() {
				s.run(h, "handoff", "tether", "release", "--force", "g")
				if left := s.tethers(h); len(left) > 0 {
					s.t.Errorf("%s still has %+v", h.Name, left)
				}
				s.sh(h, `! ls /sys/class/net /var/lib/handoff/tethers | grep -E '^(hf|tether|home-|away-|guest-)'`)
			}
		})
	}
}

func TestTetherIsRefusedWhereFramesWouldBeLost(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.addHomeBridge(s.A)
	s.defineTetherFilter()
	withFilter := func(name, value string) func(*libvirtxml.DomainInterface) {
		return func(nic *libvirtxml.DomainInterface) {
			nic.MAC = lab.DefaultInterface().MAC
			nic.FilterRef = &libvirtxml.DomainInterfaceFilterRef{
				Filter: "echo-only", Parameters: []libvirtxml.DomainInterfaceFilterParam{{Name: name, Value: value}},
			}
		}
	}
	test := s.cases()
	test("a filter that waits for a lease", func(s *site) {
		s.startBareTethered(withFilter("IP", bridgedIPv4))
		s.sh(s.A, `virsh dumpxml g | sed -n "/<interface/,/<.interface/{s/name='IP' value='[^']*'/name='CTRL_IP_LEARNING' value='dhcp'/;p}" >/run/nic.xml
			virsh update-device g /run/nic.xml --live`)
		s.refused([]string{"--live"}, "learns its address from DHCP")
	})
	test("a firewall that no rule of ours can open", func(s *site) {
		s.startBareTethered(withFilter("IP", bridgedIPv4))
		s.sh(s.B, dockersFirewall+"; iptables -A FORWARD -j REJECT")
		s.mustFail(s.tryMigrate(s.A, "g", "--live"), "IPv4 do not reach", "the firewall drops them")
		s.settled()
		s.noTetherIsLeft(s.A, s.B)
		// The link's bytes would count the tunnel's probes, for as long as the handoff has waited.
		const copying = "phase=" + string(control.Copying)
		if log := s.run(s.A, "cat", "/var/log/handoff.log"); strings.Contains(log, copying) {
			s.t.Errorf("data flowed before the refusal:\n%s", log)
		}

		s.sh(s.B, `iptables -D FORWARD -j REJECT`)
		s.migrate(s.A, "g", "--live")
		s.logged(s.A, copying)
	})
}

func TestTetherWaitsForTheUsualSpanningTree(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.addHomeBridge(s.A)
	s.startBareTethered(plainInterface)
	s.sh(s.A, `ip link set br0 type bridge forward_delay 1500 stp_state 1`)
	const allForward = `! grep -vx 3 /sys/class/net/br0/brif/*/state`
	s.migrate(s.A, "g", "--live")
	s.sh(s.A, allForward)
	s.awaitTethers(s.B, "away a up udp")
	s.migrate(s.B, "g", "--live")
	s.sh(s.A, allForward)
}

func TestTetherOf020GoesOn(t *testing.T) {
	inFullSuiteOnly(t)
	released, err := build020()
	if err != nil {
		t.Fatal(err)
	}
	s := newSite(t, lab.Options{Binary: released})
	g := s.startOnHomeBridge()
	talks := []*lab.Conversation{s.converse(bridgedIPv4, turnSize), s.converse(bridgedIPv6, turnSize)}
	replace := func(h *lab.Host, start func(*lab.Host)) {
		t.Helper()
		s.must(h.Stop("handoff", syscall.SIGTERM))
		s.must(h.Kill(s.tetherServer(h), syscall.SIGKILL))
		start(h)
	}
	works := func(after string) {
		t.Helper()
		s.stillTalk(after, talks...)
		s.awaitTethers(s.A, "home b up udp")
		s.awaitTethers(s.B, "away a up udp")
	}
	s.hop(g, s.A, s.B)
	replace(s.B, s.upgrade)
	works("an upgrade away from home")
	s.hop(g, s.B, s.A)
	s.hop(g, s.A, s.B)
	works("a handoff from the old release")
	replace(s.A, s.upgrade)
	works("an upgrade at home")
	replace(s.B, func(h *lab.Host) { s.must(h.StartDaemon()) })
	works("a downgrade away from home")
	s.hop(g, s.B, s.A)
	s.hop(g, s.A, s.B)
	works("a handoff to the old release")
	s.virsh(s.B, "destroy", "g")
	s.noTetherIsLeft(s.A, s.B)
}
