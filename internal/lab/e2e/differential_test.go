package e2e

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"handoff/internal/lab"
)

// These are the refusals that may meet a drawn guest which stock libvirt moves. Each keeps the
// guest from resuming over a backing file that Handoff can neither bring nor show to be its own.
var rightfulRefusals = []string{"With --copy-storage-all the guest would not need it"}

// TestAgainstStockLibvirt moves drawn guests there and back. Where Handoff refuses one, stock
// libvirt must fail too, or damage it. HANDOFF_SEEDS=FIRST-LAST picks other guests than CI's.
func TestAgainstStockLibvirt(t *testing.T) {
	t.Parallel()
	const seedsOnASite = 20
	first, last := 1, 4
	if seeds := os.Getenv("HANDOFF_SEEDS"); seeds != "" {
		if _, err := fmt.Sscanf(seeds, "%d-%d", &first, &last); err != nil {
			t.Fatalf("HANDOFF_SEEDS is %q, want FIRST-LAST", seeds)
		}
	}
	for from := first; from <= last; from += seedsOnASite {
		t.Run(fmt.Sprint("from ", from), func(t *testing.T) {
			s := newDifferentialSite(t)
			for seed := from; seed <= min(last, from+seedsOnASite-1); seed++ {
				t.Run(strconv.Itoa(seed), func(t *testing.T) { s.in(t).compareWithStock(uint64(seed)) })
			}
		})
	}
}

func newDifferentialSite(t *testing.T) *site {
	s := newSite(t, lab.Options{})
	s.issueForQEMU()
	for _, h := range s.Hosts() {
		s.defineSecret(h)
		s.virsh(h, "pool-create-as", "images", "dir", "--target", lab.Images) // Stock libvirt makes a disk only in a pool.
		for _, format := range []string{"raw", "qcow2"} {
			s.makeEncrypted(h, "/var/lib/luks."+format, format)
		}
	}
	// An oracle that moves nothing would excuse every refusal.
	plain := &drawnGuest{random: rand.New(rand.NewPCG(0, 0)), flags: append([]string{"--tls"}, copyAll...)}
	line(&plain.onA, creating("disk", "raw", "")+"; "+plain.scribbling("disk", "raw"))
	line(&plain.onB, creating("disk", "raw", ""))
	line(&plain.devices, lab.Disk{Path: lab.Images + "/disk"}.XML(0))
	if err := s.tryStock(plain); err != nil {
		t.Fatalf("stock libvirt cannot move a plain guest: %v", err)
	}
	return s
}

// setUp starts a drawn guest on A.
func (s *site) setUp(g *drawnGuest) (takeDown func()) {
	s.t.Helper()
	inImages := func(h *lab.Host, script string) { s.sh(h, "cd "+lab.Images+"\n"+script) }
	for h, script := range map[*lab.Host]string{s.A: g.onA.String(), s.B: g.onB.String()} {
		for _, path := range g.volumes {
			volume, err := s.NewVolume(10 * mib)
			s.must(err)
			s.must(s.Attach(h, path, volume))
		}
		inImages(h, script+"virsh pool-refresh images")
		for _, name := range g.servers {
			s.sh(h, `qemu-nbd --fork --pid-file "/run/$1.lab-pid" --persistent --shared 8 -f raw -k "/run/$1.sock" "$2/$1" >/dev/null 2>&1
				chmod 666 "/run/$1.sock"`, name, lab.Images)
		}
	}
	spec := bareSpec("g")
	spec.Edit = merge(s.t, g.machine.String()+"<devices>"+g.devices.String()+"</devices>")
	takeDown = func() {
		s.remove("g")
		for _, h := range s.Hosts() {
			for _, name := range g.servers {
				s.must(h.Stop(name, syscall.SIGTERM))
			}
		}
	}
	s.t.Cleanup(func() { s.remove("g") })
	s.start(s.A, spec, false)
	inImages(s.A, g.whileRunning.String())
	return takeDown
}

// thereAndBack returns the first refusal, and reports whether the guest saw its own disks until then.
func (s *site) thereAndBack(g *drawnGuest, migrate func(from *lab.Host) error) (sawTheSame bool, err error) {
	s.t.Helper()
	for _, from := range s.Hosts() {
		before := s.seenByGuest(from)
		if err := migrate(from); err != nil {
			return s.state(from, "g") == "running" && maps.Equal(s.seenByGuest(from), before), err
		}
		to := s.Other(from)
		if after := s.seenByGuest(to); !maps.Equal(after, before) {
			s.t.Logf("on %s the guest saw %q, and on %s it sees %q", from.Name, before, to.Name, after)
			return false, nil
		}
		for _, disk := range g.disks {
			s.sh(to, disk.writing("write -P 77 3M 68k"))
		}
	}
	return true, nil
}

func (s *site) tryStock(g *drawnGuest) error {
	s.t.Helper()
	defer s.setUp(g)()
	sawTheSame, err := s.thereAndBack(g, func(from *lab.Host) error {
		to := s.Other(from)
		_, err := from.Run("timeout", slices.Concat([]string{"60", "virsh", "migrate"}, g.flagsFor(to), []string{"g", to.StockURI(), "tcp://" + to.Address})...)
		return err
	})
	if err == nil && !sawTheSame {
		return errors.New("the guest saw other disks afterwards")
	}
	return err
}

func (s *site) tryHandoff(g *drawnGuest) error {
	s.t.Helper()
	defer s.setUp(g)()
	s.configure(fmt.Sprintf("disk_directories = [\"/dev/vg\", %q]\nborrow_qemu_certificate = %t", lab.Images, slices.Contains(g.flags, "--tls-destination")))
	others := func() string {
		return s.sh(s.B, `cd "$1"; shift; for file; do stat -c '%n %i %y' "$file"; done`, append([]string{lab.Images}, g.others...)...)
	}
	before := others()
	sawTheSame, err := s.thereAndBack(g, func(from *lab.Host) error {
		defer s.settled()
		return s.outcome(s.migrateInBackground(from, "g", g.flagsFor(s.Other(from))...))
	})
	if !sawTheSame {
		s.t.Errorf("the guest was harmed: %v", err)
	}
	if after := others(); after != before {
		s.t.Errorf("the destination's own files went from\n%s\nto\n%s", before, after)
	}
	return err
}

func (s *site) compareWithStock(seed uint64) {
	g := drawGuest(seed, s.qemuMajorVersion(s.A) >= 10)
	defer func() {
		if s.t.Failed() {
			s.t.Log(g)
		}
	}()
	refusal := s.tryHandoff(g)
	if refusal == nil {
		return
	}
	stocks := s.tryStock(g)
	s.t.Logf("Handoff: %v\nstock libvirt: %v", refusal, stocks)
	isRightful := slices.ContainsFunc(rightfulRefusals, func(words string) bool { return strings.Contains(refusal.Error(), words) })
	if stocks == nil && !isRightful {
		s.t.Error("stock libvirt moves this guest, and Handoff does not")
	}
}
