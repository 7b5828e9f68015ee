package e2e

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"handoff/internal/control"
	"handoff/internal/lab"
)

// isRightful reports whether a refusal may meet a drawn guest that stock libvirt moves while it runs.
func isRightful(g *drawnGuest, refusal error) bool {
	// The guest would resume over a backing file that Handoff can neither bring nor show to be its own.
	reasons := []string{"With --copy-storage-all the guest would not need it"}
	if g.stop != "" {
		// Without a QEMU, Handoff copies only files. And no flag has asked it to write over what is there.
		reasons = append(reasons, "only QEMU can copy", "is in the way: it holds data")
	}
	return slices.ContainsFunc(reasons, func(words string) bool { return strings.Contains(refusal.Error(), words) })
}

// refusalLimit is the most that may cross the link before a refusal.
const refusalLimit = 1_000_000

// TestAgainstStockLibvirt moves drawn guests there and back, and starts them cold after each move. Where Handoff
// refuses one, stock libvirt must fail too, or damage it. HANDOFF_SEEDS=FIRST-LAST picks other guests than CI's.
func TestAgainstStockLibvirt(t *testing.T) {
	t.Parallel()
	const seedsOnASite = 20
	first, last := seedRange(t, sizeFor(2, 4))
	for from := first; from <= last; from += seedsOnASite {
		t.Run(fmt.Sprint("from ", from), func(t *testing.T) {
			s := newDifferentialSite(t)
			for seed := from; seed <= min(last, from+seedsOnASite-1); seed++ {
				t.Run(strconv.Itoa(seed), func(t *testing.T) { s.in(t).compareWithStock(uint64(seed)) })
			}
		})
	}
}

// seedRange returns the seeds in HANDOFF_SEEDS, or else the usual number from 1 on.
func seedRange(t *testing.T, usual int) (first, last int) {
	seeds := cmp.Or(os.Getenv("HANDOFF_SEEDS"), fmt.Sprint("1-", usual))
	if _, err := fmt.Sscanf(seeds, "%d-%d", &first, &last); err != nil {
		t.Fatalf("HANDOFF_SEEDS is %q, want FIRST-LAST", seeds)
	}
	return first, last
}

func newDifferentialSite(t *testing.T) *site {
	s := newSite(t, lab.Options{})
	s.issueForQEMU()
	for _, h := range s.Hosts() {
		s.defineSecret(h)
		s.run(h, "ip", "link", "add", commonBridge, "type", "bridge")
		s.virsh(h, "pool-create-as", "images", "dir", "--target", lab.Images) // Stock libvirt makes a disk only in a pool.
		for _, format := range []string{"raw", "qcow2"} {
			s.makeEncrypted(h, "/var/lib/luks."+format, format)
		}
	}
	s.run(s.A, "ip", "link", "add", bridgeOfA, "type", "bridge")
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
	takeDown = sync.OnceFunc(func() {
		s.removeDrawn()
		for _, h := range s.Hosts() {
			for _, name := range g.servers {
				s.must(h.Stop(name, syscall.SIGTERM))
			}
		}
	})
	s.t.Cleanup(takeDown)
	s.start(s.A, spec, false)
	if g.hasNVRAM {
		// Otherwise a new copy of the template would pass for the guest's own variables.
		s.sh(s.A, `virsh destroy g; printf own | dd of=/var/lib/libvirt/qemu/nvram/g_VARS.fd bs=1 seek=100000 conv=notrunc; virsh start g`)
	}
	inImages(s.A, g.whileRunning.String())
	return takeDown
}

func (s *site) removeDrawn() {
	s.t.Helper()
	for _, h := range s.Hosts() {
		s.sh(h, `virsh destroy g || true
			virsh undefine g --nvram --managed-save --snapshots-metadata --checkpoints-metadata || true
			virsh undefine neighbour || true
			rm -rf /var/lib/libvirt/qemu/nvram/* /var/lib/libvirt/swtpm/*`)
	}
	s.remove("g")
}

// thereAndBack ends at the first refusal, or the first harm that the guest comes to.
func (s *site) thereAndBack(g *drawnGuest, move func(from *lab.Host) error) (refusal, harm error) {
	s.t.Helper()
	disks, pending := g.disks, g.pending
	for _, from := range s.Hosts() {
		want := s.expectationOf(g, from, pending)
		if g.stop != "" {
			s.virsh(from, g.stop, "g")
		}
		if refusal = move(from); refusal != nil {
			return refusal, s.findHarm(g, from, want)
		}
		to := s.Other(from)
		if harm = s.findHarm(g, to, want); harm != nil {
			return nil, harm
		}
		disks = withoutDetached(disks, pending)
		pending = nil // The cold start has applied them.
		for _, disk := range disks {
			s.sh(to, disk.writing("write -P 77 3M 68k"))
		}
	}
	return nil, nil
}

func (s *site) tryStock(g *drawnGuest) error {
	s.t.Helper()
	defer s.setUp(g)()
	return errors.Join(s.thereAndBack(g, func(from *lab.Host) error {
		to := s.Other(from)
		s.forgetSnapshot(from)
		_, err := from.Run("timeout", slices.Concat([]string{"60", "virsh", "migrate"}, g.flagsFor(to), []string{"g", to.StockURI(), "tcp://" + to.Address})...)
		return err
	}))
}

// forgetSnapshot is what users of virsh do first, since libvirt migrates no guest with a record of one.
func (s *site) forgetSnapshot(h *lab.Host) {
	s.t.Helper()
	s.sh(h, `for name in $(virsh snapshot-list g --name); do virsh snapshot-delete g "$name" --metadata; done`)
}

func (s *site) tryHandoff(g *drawnGuest) error {
	s.t.Helper()
	defer s.setUp(g)()
	s.configure(fmt.Sprintf("disk_directories = [\"/dev/vg\", %q]\nborrow_qemu_certificate = %t", lab.Images, slices.Contains(g.flags, "--tls-destination")))
	others := func() string {
		return s.sh(s.B, `cd "$1"; shift; for file; do stat -c '%n %i %y' "$file"; done`, append([]string{lab.Images}, g.others...)...)
	}
	before := others()
	refusal, harm := s.thereAndBack(g, func(from *lab.Host) (refusal error) {
		defer s.settled()
		bytes := s.counting(func() { refusal = s.moveDrawn(g, from) })
		if refusal != nil && bytes > refusalLimit {
			s.t.Errorf("%d bytes crossed the link before this refusal: %v", bytes, refusal)
		}
		return refusal
	})
	if harm != nil {
		s.t.Errorf("the guest was harmed: %v; refusal: %v", harm, refusal)
	}
	if after := others(); after != before {
		s.t.Errorf("the destination's own files went from\n%s\nto\n%s", before, after)
	}
	return refusal
}

func (s *site) moveDrawn(g *drawnGuest, from *lab.Host) error {
	s.t.Helper()
	to := s.Other(from)
	if !g.byCommand {
		s.forgetSnapshot(from)
		return s.outcome(s.migrateInBackground(from, "g", g.flagsFor(to)...))
	}
	verdict, obstacle := from.Run("handoff", "check", "g", to.Name)
	move := s.moveByCommand(from, "g", to.Name)["g"]
	if (obstacle == nil) != (move.Outcome == control.Moved) {
		s.t.Errorf("check says %q, and the move ends with %+v", verdict, move)
	}
	if move.Outcome != control.Moved {
		return fmt.Errorf("%s: %q", move.Outcome, move.Reasons)
	}
	return nil
}

func (s *site) compareWithStock(seed uint64) {
	isNewQEMU := s.qemuMajorVersion(s.A) >= 10
	g := drawGuest(seed, isNewQEMU)
	defer func() {
		if s.t.Failed() {
			s.t.Log(g)
		}
	}()
	refusal := s.tryHandoff(g)
	if refusal == nil {
		return
	}
	// Stock libvirt brings a guest's disks only while it runs.
	live := drawGuest(seed, isNewQEMU)
	live.byCommand = false
	live.stop = ""
	stocks := s.tryStock(live)
	s.t.Logf("Handoff: %v\nstock libvirt: %v", refusal, stocks)
	if stocks == nil && !isRightful(g, refusal) {
		s.t.Error("stock libvirt moves this guest, and Handoff does not")
	}
}
