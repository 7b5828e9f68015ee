package e2e

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"syscall"
	"testing"

	"handoff/internal/control"
	"handoff/internal/lab"
)

const (
	roundsInARace  = 2
	actionsInRound = 14
)

// racedDirs are the file systems that a race fills.
var racedDirs = []string{"/var/lib/handoff", lab.Images + "/raced"}

// TestRacingCommands starts commands and faults on three hosts without waiting for any. When all has settled, each
// guest must start on exactly one host, with all that it had. A seed fixes what is started and when, and not how the
// hosts interleave it. HANDOFF_SEEDS=FIRST-LAST picks other races than CI's.
func TestRacingCommands(t *testing.T) {
	first, last := seedRange(t, sizeFor(1, 10))
	s := newSite(t, lab.Options{Shape: firingLink})
	s.must(s.AddThird(rootOfThird(), firingLink))
	for _, h := range s.Hosts() {
		s.must(h.Stop("handoff", syscall.SIGTERM))
		s.sh(h, `for dir; do mkdir -p "$dir"; mount -t tmpfs -o size=200m,mode=755 tmpfs "$dir"; done`, racedDirs...)
		s.must(h.StartDaemon())
	}
	s.configure(`mode = "zstd-1"`)
	for seed := first; seed <= last; seed++ {
		if !t.Run(strconv.Itoa(seed), func(t *testing.T) { s.in(t).race(uint64(seed)) }) {
			t.Log(s.C.Logs())
			return // What a failed race has left would spoil the next.
		}
	}
}

func rootOfThird() string {
	if usualRoot == "" {
		return ""
	}
	return lab.Cache(usualRoot)
}

// A racedGuest is what the test knows of a guest between two rounds.
type racedGuest struct {
	name, disk string
	at         *lab.Host
	mustRun    bool
	// records are libvirt's, and content is the disk's digest.
	records, content string
}

func (s *site) race(seed uint64) {
	random := rand.New(rand.NewPCG(seed, 22))
	guests := []*racedGuest{
		s.newRacedGuest("plain", s.A, false, "virsh start plain"),
		s.newRacedGuest("tracked", s.B, true, `virsh start tracked; virsh autostart tracked
			virsh snapshot-create-as tracked first; virsh checkpoint-create-as tracked since`),
		s.newRacedGuest("off", s.A, false, "virsh snapshot-create-as off first"),
	}
	for range roundsInARace {
		for _, g := range guests {
			s.writeRaced(g, random)
		}
		newRound(s, random, guests).run()
		s.settled()
		for _, g := range guests {
			s.findRaced(g)
		}
	}
	for _, g := range guests {
		s.moveRacedOn(g)
		s.expectStartsOnOneHost(g)
		s.sh(g.at, `virsh destroy "$1"; virsh undefine "$1" --snapshots-metadata --checkpoints-metadata`, g.name)
	}
	for _, h := range s.Hosts() {
		s.eventually(func() error {
			_, err := h.Run("find", racedDirs[1], "-mindepth", "1", "-delete") // A tracked disk's server takes a moment to go.
			return err
		})
	}
}

func (s *site) newRacedGuest(name string, at *lab.Host, isTracked bool, script string) *racedGuest {
	s.t.Helper()
	g := &racedGuest{name: name, disk: racedDirs[1] + "/" + name, at: at}
	s.writeNoise(at, "/run/noise", name[0])
	s.sh(at, `truncate -s 2M /run/noise; qemu-img convert -f raw -O qcow2 /run/noise "$1"`, g.disk)
	s.virsh(at, "define", s.newGuest(bareSpec(name, lab.Disk{Path: g.disk, Format: "qcow2"})).XML)
	if isTracked {
		s.run(at, "handoff", "track", name)
	}
	s.sh(at, script)
	g.mustRun = s.state(at, name) == "running"
	g.records = s.recordsOfRaced(g)
	return g
}

func (s *site) recordsOfRaced(g *racedGuest) string {
	s.t.Helper()
	const script = `virsh dominfo "$1" | grep -E '^(UUID|Persistent|Autostart):'; virsh snapshot-list "$1" --name; virsh checkpoint-list "$1" --name`
	return s.sh(g.at, script, g.name)
}

// writeRaced makes every older copy of the guest's disk differ from the guest's.
func (s *site) writeRaced(g *racedGuest, random *rand.Rand) {
	s.t.Helper()
	before := s.flatDigest(g.at, g.disk)
	write := fmt.Sprintf("write -P %d %d 4k", 1+random.IntN(255), 4096*random.IntN(512))
	if g.mustRun {
		for _, command := range []string{write, "flush"} {
			s.virsh(g.at, "qemu-monitor-command", "--hmp", g.name, fmt.Sprintf("qemu-io -d /machine/peripheral/virtio-disk0/virtio-backend %q", command))
		}
	} else {
		s.run(g.at, "qemu-io", "-f", "qcow2", g.disk, "-c", write)
	}
	if g.content = s.flatDigest(g.at, g.disk); g.content == before {
		s.t.Fatalf("the write has not reached the disk of %s", g.name)
	}
}

// findRaced notes where the guest is, and checks that it is whole.
func (s *site) findRaced(g *racedGuest) {
	s.t.Helper()
	s.eventually(func() error {
		var states []string
		for _, h := range s.Hosts() {
			states = append(states, s.state(h, g.name))
		}
		present := slices.DeleteFunc(slices.Clone(states), func(state string) bool { return state == "absent" })
		if !g.mustRun && slices.Contains(present, "running") {
			g.mustRun = true // The race has started it.
		}
		want := "shut off"
		if g.mustRun {
			want = "running"
			// libvirt leaves a definition behind if it dies at the end of a `virsh migrate`.
			present = slices.DeleteFunc(present, func(state string) bool { return state == "shut off" })
		}
		if !slices.Equal(present, []string{want}) {
			return fmt.Errorf("the hosts have %s %q, want it %s on one", g.name, states, want)
		}
		g.at = s.Hosts()[slices.Index(states, want)]
		if records := s.recordsOfRaced(g); records != g.records {
			return fmt.Errorf("%s had\n%s\nand on %s it has\n%s", g.name, g.records, g.at.Name, records)
		}
		return nil
	})
	if content := s.flatDigest(g.at, g.disk); content != g.content {
		s.t.Fatalf("the disk of %s was %s, and on %s it is %s", g.name, g.content, g.at.Name, content)
	}
}

// moveRacedOn shows that the race has left nothing in the guest's way.
func (s *site) moveRacedOn(g *racedGuest) {
	s.t.Helper()
	hosts := s.Hosts()
	next := hosts[(slices.Index(hosts, g.at)+1)%len(hosts)]
	// The race may have started this one, which has an internal snapshot and is not tracked. It moves only when it is off.
	if g.name == "off" && g.mustRun {
		s.virsh(g.at, "destroy", g.name)
		g.mustRun = false
		s.forgetLeftDefinitions(g)
	}
	if move := s.moveByCommand(g.at, g.name, next.Name)[g.name]; move.Outcome != control.Moved {
		s.t.Fatalf("with nothing else going on: %+v", move)
	}
	s.settled()
	if s.findRaced(g); g.at != next {
		s.t.Fatalf("%s is said to have moved to %s, and is on %s", g.name, next.Name, g.at.Name)
	}
}

func (s *site) expectStartsOnOneHost(g *racedGuest) {
	s.t.Helper()
	if g.mustRun {
		s.virsh(g.at, "destroy", g.name)
	}
	s.forgetLeftDefinitions(g)
	s.virsh(g.at, "start", g.name)
	g.mustRun = true
	s.findRaced(g)
}

// forgetLeftDefinitions is for a guest that is shut off. It checks first that none of them starts.
func (s *site) forgetLeftDefinitions(g *racedGuest) {
	s.t.Helper()
	for _, h := range s.Hosts() {
		if h == g.at || s.state(h, g.name) == "absent" {
			continue
		}
		if _, err := h.Virsh("start", g.name); err == nil {
			s.t.Fatalf("%s belongs on %s, and starts on %s", g.name, g.at.Name, h.Name)
		}
		s.virsh(h, "undefine", g.name, "--snapshots-metadata", "--checkpoints-metadata")
	}
}
