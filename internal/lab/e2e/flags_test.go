package e2e

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"handoff/internal/control"
	"handoff/internal/lab"
)

func TestFlagsOnALiveGuest(t *testing.T) {
	inFullSuiteOnly(t)
	r := newFiringRange(t)
	cases := [][]string{
		{"--copy-storage-all"}, // not live
		{"--p2p", "--tunnelled", "--unsafe"},
		{"--live", "--unsafe"}, // native, with tracked disks
		append([]string{"--copy-storage-synchronous-writes", "--abort-on-error", "--verbose", "--migrateuri", "tcp://b", "--listen-address", "::", "--disks-port", "49999"}, copyAll...),
	}
	for _, flags := range [][]string{
		{"--compressed", "--auto-converge"},
		{"--compressed", "--comp-methods", "mt"},
		{"--bandwidth", "30", "--timeout", "1"},
	} {
		if slices.Contains(flags, "mt") && r.qemuMajorVersion(r.A) > 9 {
			continue // QEMU no longer has this method.
		}
		cases = append(cases, slices.Concat(flags, tunnelled), slices.Concat(flags, copyAll))
	}
	for _, flags := range cases {
		if !t.Run(strings.Join(flags, " "), func(t *testing.T) {
			r.in(t).move(r.guest, r.source(), flags...)
			r.at = r.destination()
		}) {
			return
		}
	}
}

func TestFlagsThatChangeTheDomain(t *testing.T) {
	inFullSuiteOnly(t)
	test := newSite(t, lab.Options{}).cases()
	for name, flags := range paths {
		test("--suspend --dname/"+name, func(s *site) {
			const renamed = "größer & neu"
			defer s.remove(renamed)
			s.startOnSystemImage(true)
			s.migrate(s.A, "g", append([]string{"--suspend", "--dname", renamed}, flags...)...)
			if s.state(s.B, renamed) != "paused" {
				s.t.Errorf("it arrived %s", s.state(s.B, renamed))
			}
			s.virsh(s.B, "resume", renamed)
			s.virsh(s.A, "undefine", "g")
			s.migrate(s.B, renamed, flags...)
			s.sameContent(diskPath)
		})
		test("--xml --persistent-xml/"+name, func(s *site) {
			const elsewhere = lab.Images + "/elsewhere.img"
			s.startOnSystemImage(true)
			live, stored := filepath.Join(s.Dir, "live.xml"), filepath.Join(s.Dir, "stored.xml")
			s.sh(s.A, `virsh dumpxml --migratable g | sed "s|$1|$2|" >"$3"; sed 's|</uuid>|&<title>stored</title>|' "$3" >"$4"`, diskPath, elsewhere, live, stored)
			s.migrate(s.A, "g", append([]string{"--persistent", "--xml", live, "--persistent-xml", stored}, flags...)...)
			if s.sh(s.A, `cksum <"$1"`, diskPath) != s.sh(s.B, `test ! -e "$1"; cksum <"$2"`, diskPath, elsewhere) {
				s.t.Error("the disk differs")
			}
			if title := s.virsh(s.B, "desc", "--config", "--title", "g"); title != "stored" {
				s.t.Errorf("the stored title is %q", title)
			}
		})
	}
	test("--offline", func(s *site) {
		s.startOnSystemImage(false)
		s.virsh(s.A, "destroy", "g")
		s.migrate(s.A, "g", "--offline", "--persistent")
		s.virsh(s.B, "undefine", "g")
		s.migrate(s.A, "g", "--offline", "--persistent", "--p2p", "--undefinesource")
		if s.state(s.A, "g") != "absent" || s.state(s.B, "g") != "shut off" {
			s.t.Error("the definition did not move")
		}
	})
}

func (s *site) recordEvents(h *lab.Host) {
	s.t.Helper()
	s.must(h.Spawn("events", "stdbuf", "-oL", "virsh", "event", "--event", "lifecycle", "--loop", "--timeout", "120"))
}

func (s *site) takeEvents(h *lab.Host) string {
	s.t.Helper()
	s.must(h.Stop("events", syscall.SIGTERM))
	return s.sh(h, `sed -n 's/^event.*: //p' /var/log/events.log | uniq | paste -sd, | sed 's/,/, /g'; rm /var/log/events.log`)
}

// stockEvents returns those at the source of a stock migration. Later releases of libvirt have more.
func (s *site) stockEvents() string {
	s.t.Helper()
	s.virsh(s.A, "create", s.newGuest(bareSpec("stock")).XML)
	s.recordEvents(s.A)
	s.virsh(s.A, "migrate", "--live", "stock", s.B.StockURI(), "tcp://"+s.B.Address)
	s.virsh(s.B, "destroy", "stock")
	events := s.takeEvents(s.A)
	if !strings.HasPrefix(events, "Suspended Migrated") || !strings.HasSuffix(events, "Stopped Migrated") {
		s.t.Fatalf("stock libvirt's events are %q", events)
	}
	return events
}

func TestJobControlKeepsItsMeaning(t *testing.T) {
	r := newFiringRange(t)
	atStocksSource := r.stockEvents()
	for name, flags := range paths {
		t.Run(name, func(t *testing.T) {
			r.site = r.in(t)
			from, to := r.source(), r.destination()
			for _, h := range r.Hosts() {
				r.recordEvents(h)
			}
			r.virsh(from, "migrate-setspeed", "g", "8")
			result := r.migrateInBackground(from, "g", flags...)
			r.awaitPhase(from, control.Copying)
			r.eventually(func() error {
				if info := r.virsh(from, "domjobinfo", "g"); !regexp.MustCompile(`(?s)Outgoing migration.*Data processed: +[1-9]`).MatchString(info) {
					return fmt.Errorf("domjobinfo says\n%s", info)
				}
				return nil
			})
			// With this limit QEMU stops the guest at once, with most of its memory still to go.
			r.virsh(from, "migrate-setmaxdowntime", "g", "2000000")
			r.virsh(from, "migrate-setspeed", "g", "1000")
			r.must(<-result)
			r.findGuest()
			for h, want := range map[*lab.Host]string{from: atStocksSource, to: "Started Migrated, Suspended Paused, Resumed Unpaused"} {
				if got := r.takeEvents(h); got != want {
					t.Errorf("the events on %s are %q, want %q", h.Name, got, want)
				}
			}
		})
	}
}

// This call has no typed parameters, and the program keeps its connection for a second try.
func TestOldestCallOfTheAPI(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.startOnSystemImage(false)
	out := s.run(s.A, "/usr/bin/python3", "-c", `
import libvirt, sys
there, guest = libvirt.open(sys.argv[1]), libvirt.open("qemu:///system").lookupByName("g")
try:
    guest.migrate(there, libvirt.VIR_MIGRATE_LIVE | libvirt.VIR_MIGRATE_UNSAFE)
except libvirt.libvirtError as refusal:
    print(refusal)
print(guest.migrate(there, libvirt.VIR_MIGRATE_LIVE | libvirt.VIR_MIGRATE_NON_SHARED_DISK, "renamed").name())
`, s.B.HandoffURI())
	s.settled()
	if !strings.Contains(out, "left behind") || !strings.HasSuffix(out, "renamed") || s.state(s.B, "renamed") != "running" {
		t.Errorf("the guest is %s, after:\n%s", s.state(s.B, "renamed"), out)
	}
	s.sameContent(diskPath)
}

// QEMU writes the end of such a guest with its monitor locked, before anything has been read.
func TestGuestThatEndsAtOnce(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.start(s.A, bareSpec("g"), false)
	for _, state := range []string{"running", "paused"} {
		for _, from := range s.Hosts() {
			s.virsh(from, "migrate-setmaxdowntime", "g", "2000000")
			s.migrate(from, "g", "--live")
			if s.state(s.Other(from), "g") != state {
				t.Errorf("the guest was %s, and arrived %s", state, s.state(s.Other(from), "g"))
			}
		}
		s.virsh(s.A, "suspend", "g")
	}
}
