package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
)

const (
	// Each turn of a conversation fills a few frames.
	turnSize = 4000

	jumboAddress = "192.168.9.10"
)

func withInterfaces(nics ...libvirtxml.DomainInterface) func(*libvirtxml.Domain) {
	return func(domain *libvirtxml.Domain) { domain.Devices.Interfaces = nics }
}

// bridgedInterface is on br0.
func bridgedInterface() libvirtxml.DomainInterface {
	nic := lab.DefaultInterface()
	nic.MAC = nil
	nic.Source = &libvirtxml.DomainInterfaceSource{Bridge: &libvirtxml.DomainInterfaceSourceBridge{Bridge: "br0"}}
	return nic
}

// startTethered starts a guest without disks on A. A and B each have a default network of their own.
func (s *site) startTethered(nics ...libvirtxml.DomainInterface) *lab.Guest {
	s.t.Helper()
	s.configure(`mode = "s2"`)
	s.must(errors.Join(s.A.StartDefaultNetwork(1), s.B.StartDefaultNetwork(2)))
	spec := lab.Spec{Name: "g", MemoryMiB: 128, Workload: &lab.Workload{MemoryMiB: 1, HotKiB: 4}, Edit: withInterfaces(nics...)}
	g := s.start(s.A, spec, false)
	s.must(g.JoinDefaultNetwork(s.A))
	s.run(s.A, "handoff", "tether", "add", "g")
	return g
}

func (s *site) converse(address string, size int) *lab.Conversation {
	s.t.Helper()
	c, err := s.A.Converse(address, size)
	s.must(err)
	s.t.Cleanup(c.Close)
	return c
}

func (s *site) stillTalk(after string, conversations ...*lab.Conversation) {
	s.t.Helper()
	for _, c := range conversations {
		pause, err := c.TakeLongestPause()
		if err != nil {
			s.t.Fatalf("after %s: %v; a has %+v", after, err, s.tethers(s.A))
		}
		s.t.Logf("after %s, the longest pause was %.2f s", after, pause.Seconds())
	}
}

func (s *site) tethers(h *lab.Host) (tethers []control.Tether) {
	s.t.Helper()
	s.must(json.Unmarshal([]byte(s.run(h, "handoff", "tether", "list", "--json")), &tethers))
	return tethers
}

// awaitTethers takes each as its side, peer, state and transport.
func (s *site) awaitTethers(h *lab.Host, want ...string) {
	s.t.Helper()
	s.eventually(func() error {
		var got []string
		tethers := s.tethers(h)
		for _, t := range tethers {
			got = append(got, strings.Join(strings.Fields(fmt.Sprint(t.Side, " ", t.Peer, " ", t.State, " ", t.Transport)), " "))
		}
		if !slices.Equal(got, want) {
			return fmt.Errorf("%s has %+v, want %q", h.Name, tethers, want)
		}
		return nil
	})
}

func (s *site) tetherServer(h *lab.Host) string {
	s.t.Helper()
	return s.sh(h, `grep -lx tethers /proc/[0-9]*/comm 2>/dev/null | cut -d/ -f3`)
}

// noTetherIsLeft looks for devices, records and servers.
func (s *site) noTetherIsLeft(hosts ...*lab.Host) {
	s.t.Helper()
	for _, h := range hosts {
		s.eventually(func() error {
			left := s.sh(h, `ls /sys/class/net /var/lib/handoff/tethers 2>/dev/null | grep -E '^(hf|tether|home-|away-)' || true`)
			if left += s.tetherServer(h); left != "" {
				return fmt.Errorf("%s still has %s", h.Name, left)
			}
			return nil
		})
	}
}

func (s *site) hop(g *lab.Guest, from, to *lab.Host) {
	s.t.Helper()
	s.virsh(from, "migrate", "--live", "--persistent", "--undefinesource", g.Name, to.HandoffURI())
	s.must(g.Verify(to))
}

func (s *site) expectAnswer(g *lab.Guest, h *lab.Host, command, want string) {
	s.t.Helper()
	if got, err := g.Ask(h, command); err != nil || got != want {
		s.t.Errorf("the guest on %s answers %q with %q, %v; want %q", h.Name, command, got, err, want)
	}
}

func TestTetheredConnectionsSurviveAJourney(t *testing.T) {
	s := newSite(t, lab.Options{})
	root := ""
	if usualRoot != "" {
		root = lab.Cache(usualRoot)
	}
	s.must(s.AddThird(root, lab.Shape{}))
	s.sh(s.A, `ip link add br0 address 02:00:00:00:09:01 mtu 9000 type bridge; ip address add 192.168.9.1/24 dev br0; ip link set br0 up`)
	for _, h := range s.Hosts() {
		s.sh(h, `echo "$1" >/run/filter.xml; virsh nwfilter-define /run/filter.xml`,
			`<filter name='no-source'><rule action='drop' direction='in'><ip protocol='tcp' dstportstart='19'/></rule></filter>`)
	}
	filtered := lab.DefaultInterface()
	filtered.FilterRef = &libvirtxml.DomainInterfaceFilterRef{Filter: "no-source"}
	g := s.startTethered(filtered, bridgedInterface())
	s.expectAnswer(g, s.A, "address eth1 9000 "+jumboAddress+"/24", "done")
	talks := []*lab.Conversation{s.converse(lab.GuestIPv4, turnSize), s.converse(lab.GuestIPv6, turnSize), s.converse(jumboAddress, 20_000)}
	s.awaitTethers(s.A, "home idle")
	// The hosts' own link has smaller packets than either interface.
	s.must(s.Link.Reshape(lab.Shape{Rate: 400 * lab.Mbit}))

	s.hop(g, s.A, s.B)
	s.stillTalk("a to b", talks...)
	s.awaitTethers(s.A, "home b up udp")
	s.awaitTethers(s.B, "away a up udp")
	s.expectAnswer(g, s.B, "lease", lab.GuestIPv4)
	s.sh(s.B, `[ -z "$(ls /sys/class/net/virbr0/brif)" ]; virsh dumpxml --inactive g | grep "network='default'"`)
	if conn, err := s.A.Dial(lab.GuestIPv4, lab.SourcePort); err == nil {
		conn.Close()
		t.Error("the guest's filter does not hold")
	}

	s.run(s.C, "handoff", "peer", "remove", "a", "--force")
	_, err := s.B.Virsh("migrate", "--live", "g", s.C.HandoffURI())
	s.mustFail(err, `tethered to "a"`, "pair those two hosts")
	s.must(s.C.AddPeer(s.A))
	s.hop(g, s.B, s.C)
	s.awaitTethers(s.A, "home c up udp")
	s.awaitTethers(s.B)
	s.Link.SetDown(true)
	s.LinksToC[1].SetDown(true)
	s.stillTalk("b to c", talks...)

	for _, h := range s.Hosts() {
		s.must(h.Stop("handoff", syscall.SIGKILL))
	}
	s.stillTalk("the end of every daemon", talks...)
	for _, h := range s.Hosts() {
		s.must(h.StartDaemon())
	}
	s.sh(s.C, `handoff status | grep 'g .*away .*up'; handoff doctor | grep 'ok .*tether'`)

	s.hop(g, s.C, s.A)
	s.stillTalk("the way home", talks...)
	s.awaitTethers(s.A, "home idle")
	s.sh(s.A, `virsh domiflist g | grep 'network *default'; virsh domiflist g | grep 'bridge *br0'`)
	s.noTetherIsLeft(s.Hosts()...)
}

func TestTetherMendsItselfAndEnds(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	g := s.startTethered(lab.DefaultInterface())
	talk := s.converse(lab.GuestIPv4, turnSize)
	firewall := func(h *lab.Host, rule string) {
		s.sh(h, `nft "add table inet wall; flush table inet wall; add chain inet wall in { type filter hook input priority 0; }; $1"`, rule)
	}
	const noUDP, unreachable = "add rule inet wall in udp dport 7460 drop", "add rule inet wall in meta l4proto { tcp, udp } th dport 7460 drop"
	firewall(s.A, unreachable)
	firewall(s.B, noUDP)
	s.hop(g, s.A, s.B)
	s.stillTalk("a handoff without UDP, from a host that cannot be reached", talk)
	s.awaitTethers(s.B, "away a up tcp")
	s.must(s.B.Stop("handoff", syscall.SIGKILL))
	s.stillTalk("the end of the daemon that took the connection", talk)
	s.must(s.B.StartDaemon())

	firewall(s.A, "")
	firewall(s.B, unreachable)
	s.awaitTethers(s.B, "away a up udp")
	s.stillTalk("only home could be reached", talk)
	firewall(s.B, "")

	s.Link.SetDown(true)
	s.awaitTethers(s.B, "away a down")
	s.sh(s.B, `handoff doctor | grep 'problem .*tether'`)
	s.Link.SetDown(false)
	s.stillTalk("a link that is down", talk)

	s.must(s.B.Kill(s.tetherServer(s.B), syscall.SIGKILL))
	s.stillTalk("the end of the server where the guest is", talk)

	// A reboot ends all processes and networks, and empties /run.
	s.must(s.A.Stop("handoff", syscall.SIGKILL))
	s.must(s.A.Kill(s.tetherServer(s.A), syscall.SIGKILL))
	s.sh(s.A, `virsh net-destroy default; rm -r /run/handoff`)
	s.must(s.A.StartDaemon())
	s.awaitTethers(s.B, "away a down udp")
	s.virsh(s.A, "net-start", "default")
	s.awaitTethers(s.B, "away a up udp")
	s.stillTalk("a reboot at home", talk)

	bridge := s.sh(s.B, `ls /sys/class/net | grep ^hf`)
	s.sh(s.B, `ip link add loop0 type veth peer name loop1; ip link set loop0 master "$1"`, bridge)
	s.awaitTethers(s.B, "away a down udp")
	s.sh(s.B, `handoff tether list | grep 'could make a loop'; ip link delete loop0`)
	s.stillTalk("a stranger on the guest's bridge", talk)

	s.virsh(s.B, "managedsave", "g")
	s.awaitTetherProblem(s.B, "is saved")
	_, err := s.B.Run("handoff", "tether", "release", "--force", "g")
	s.mustFail(err, "start it first")
	time.Sleep(3 * time.Second) // It would have ended by now.
	s.virsh(s.B, "start", "g")
	s.stillTalk("a managed save", talk)

	s.run(s.A, "handoff", "peer", "remove", "b", "--force")
	s.awaitTethers(s.B, "away a down")
	s.must(s.A.AddPeer(s.B))
	s.stillTalk("pairing again", talk)

	s.virsh(s.B, "destroy", "g")
	s.noTetherIsLeft(s.A, s.B)
}

func TestTetherIsRefusedOrReleased(t *testing.T) {
	s := newSite(t, lab.Options{})
	g := s.startTethered(lab.DefaultInterface())
	talk := s.converse(lab.GuestIPv4, turnSize)

	s.sh(s.A, `echo "<interface type='user'><mac address='52:54:00:77:00:02'/><model type='virtio'/><rom enabled='no'/></interface>" >/run/nic.xml
		virsh attach-device g /run/nic.xml`)
	s.refused([]string{"--live"}, "52:54:00:77:00:02 cannot be tethered", `"user"`)
	_, err := s.A.Run("handoff", "tether", "add", "g")
	s.mustFail(err, "cannot be tethered")
	s.virsh(s.A, "detach-device", "g", "/run/nic.xml")

	s.configureHost(s.A, "stock_peers = [\"b\"]\nstock_uri = \"qemu+tcp://%s/system\"")
	s.refused([]string{"--live"}, "stock_peers", "cut it off")
	s.configure(`mode = "s2"`)

	s.sh(s.B, `handoff peer map a --network lacking=default`)
	s.installScript(s.B, "/etc/handoff/events.d/log", `[ $2 != release ] || { cat >/run/event.json; echo "$*" >>/run/events; }`)
	s.hop(g, s.A, s.B)
	s.stillTalk("a to b", talk)
	_, err = s.A.Run("handoff", "tether", "release", "g")
	s.mustFail(err, "is at b")
	_, err = s.B.Run("handoff", "tether", "release", "g")
	s.mustFail(err, `"lacking"`, "not active")
	s.stillTalk("a release that was refused", talk)

	s.sh(s.B, `virsh net-dumpxml default | sed 's/>default</>lacking</; /<uuid>/d' >/run/network.xml
		virsh net-destroy default; virsh net-undefine default; virsh net-create /run/network.xml`)
	losses, err := g.Ask(s.B, "link-losses")
	s.must(err)
	s.run(s.B, "handoff", "tether", "release", "g")
	s.awaitEvents(s.B, "g release destination a")
	s.expectAnswer(g, s.B, "lease", "192.168.2.10")
	if now, _ := g.Ask(s.B, "link-losses"); now == losses {
		t.Errorf("the guest's link never went down")
	}
	s.noTetherIsLeft(s.A, s.B)
	s.awaitTethers(s.A)
	s.awaitTethers(s.B)
}

func TestTetherUnderFire(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{Shape: firingLink})
	s.must(s.A.StartDefaultNetwork(1))
	s.sh(s.A, `ip link set virbr0 type bridge stp_state 0`) // It would add 4 s to each shot.
	r := s.firingRange(func(spec *lab.Spec) { spec.Edit = withInterfaces(lab.DefaultInterface()) })
	r.must(r.guest.JoinDefaultNetwork(r.A))
	r.run(r.A, "handoff", "tether", "add", "g")
	talk := r.converse(lab.GuestIPv4, turnSize)
	for i, point := range points {
		for j, b := range blows {
			isCrash := b.name == "destination-qemu" && i >= slices.Index(points, fault.Offered)
			if (i+j)%4 != 0 || isCrash {
				continue
			}
			if !t.Run(fmt.Sprintf("%s/%s", point, b.name), func(t *testing.T) {
				r.site = r.in(t)
				t.Log("from", r.at.Name)
				r.shoot([]string{"tunnelled", "native"}[i%2], point, b)
				r.stillTalk("the shot", talk)
				if r.at == r.A {
					r.awaitTethers(r.A, "home idle")
					r.awaitTethers(r.B)
				} else {
					r.awaitTethers(r.A, "home b up udp")
					r.awaitTethers(r.B, "away a up udp")
				}
			}) {
				return
			}
		}
	}
}

func TestTetherKeepsVLANs(t *testing.T) {
	inFullSuiteOnly(t)
	t.Parallel()
	out, err := lab.RunInKernel(t.TempDir(), "handoff/internal/tether", "llc", "stp", "bridge", "tun")
	for _, test := range []string{"TestTapTakesOverTheInterfacesPort", "TestLibvirtCanAddTheAddressOfAGuestThatReturns"} {
		if err != nil || !strings.Contains(out, "--- PASS: "+test) {
			t.Fatalf("%v\n%s", err, out)
		}
	}
}

func TestTetherUnderACAEndsWithItsGuest(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.joinCA()
	s.configure(withCA)
	s.sh(s.A, `ip link add br0 type bridge; ip link set br0 up`)
	spec := bareSpec("g")
	spec.Edit = withInterfaces(bridgedInterface())
	s.start(s.A, spec, false)
	s.run(s.A, "handoff", "tether", "add", "g")
	s.must(s.migrateTo(s.A, s.B.Address))
	s.awaitTethers(s.A, "home ca:"+s.B.Address+" up udp")
	s.awaitTethers(s.B, "away ca:a.lab up udp")
	s.virsh(s.B, "destroy", "g")
	s.noTetherIsLeft(s.A, s.B)
}

func TestRelease010IsGivenNoTetheredOrStoppedGuest(t *testing.T) {
	inFullSuiteOnly(t)
	s := releasedSite(t)
	s.start(s.A, bareSpec("g"), false)
	s.must(s.A.Stop("handoff", syscall.SIGTERM))
	s.upgrade(s.A)
	s.run(s.A, "/run/installed", "tether", "add", "g")
	s.refused([]string{"--live"}, "tethered", "upgrade Handoff there")
	s.sh(s.A, `virsh destroy g; /run/installed move g b | grep 'takes only one that runs'`)
}
