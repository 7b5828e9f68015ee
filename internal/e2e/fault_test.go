package e2e

import (
	"bufio"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
)

// trap calls strike when a daemon first reaches the point, and holds it there meanwhile.
// The function that it returns removes the trap, and fails unless it was sprung.
func (s *site) trap(point fault.Point, strike func() error) (disarm func()) {
	s.t.Helper()
	result := errors.New("never reached")
	var once sync.Once
	var running sync.WaitGroup
	var listeners []net.Listener
	for _, h := range s.Hosts() {
		listener, err := net.Listen("unix", h.Path(fault.Socket))
		s.must(err)
		listeners = append(listeners, listener)
		running.Go(func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				if line, _ := bufio.NewReader(conn).ReadString('\n'); line == string(point)+"\n" {
					once.Do(func() { result = strike() })
				}
				conn.Close()
			}
		})
	}
	return func() {
		s.t.Helper()
		for _, listener := range listeners {
			listener.Close()
		}
		if running.Wait(); result != nil {
			s.t.Fatalf("fault at %s: %v", point, result)
		}
	}
}

// A firingRange is a guest that is moved to and fro under fire. Its bases make that quick.
type firingRange struct {
	*site
	guest *lab.Guest
	at    *lab.Host
}

var storageDirs = []string{lab.Images + "/small", "/var/lib/handoff/journal"}

func newFiringRange(t *testing.T, edits ...func(*lab.Workload)) *firingRange {
	s := newSite(t, lab.Options{Shape: lab.Shape{Rate: 50 * lab.Mbit, RTT: 10 * time.Millisecond}})
	s.configure(`mode = "zstd-1"`)
	for _, h := range s.Hosts() {
		s.sh(h, `for dir; do mkdir -p "$dir"; mount -t tmpfs -o size=100m,mode=755 tmpfs "$dir"; done`, storageDirs...)
	}
	disk := storageDirs[0] + "/g.img"
	s.systemImage(s.A, disk)
	spec := smallSpec("g", lab.Disk{Path: disk})
	for _, edit := range edits {
		edit(spec.Workload)
	}
	g := s.start(s.A, spec, true)
	dump := filepath.Join(s.Dir, "base.dump")
	s.virsh(s.A, "dump", "g", dump)
	for _, h := range s.Hosts() {
		s.systemImage(h, basePath)
		s.run(h, "handoff", "base", "add", "base", "--disk", basePath, "--memory", dump)
	}
	return &firingRange{s, g, s.A}
}

// A blow is a fault, and what an operator does about it afterwards.
type blow struct {
	name         string
	strike, mend func(r *firingRange) error
}

func (r *firingRange) source() *lab.Host      { return r.at }
func (r *firingRange) destination() *lab.Host { return r.Other(r.at) }

func kill(service, side string, host func(*firingRange) *lab.Host, start func(*lab.Host) error) blow {
	return blow{
		side + "-" + service,
		func(r *firingRange) error { return host(r).Stop(service, syscall.SIGKILL) },
		func(r *firingRange) error { return start(host(r)) },
	}
}

func onDestination(script string) func(*firingRange) error {
	return func(r *firingRange) error {
		_, err := r.destination().Run("sh", append([]string{"-c", script, "sh"}, storageDirs...)...)
		return err
	}
}

var blows = []blow{
	kill("handoff", "source", (*firingRange).source, (*lab.Host).StartDaemon),
	kill("handoff", "destination", (*firingRange).destination, (*lab.Host).StartDaemon),
	kill("libvirtd", "source", (*firingRange).source, (*lab.Host).StartLibvirt),
	kill("libvirtd", "destination", (*firingRange).destination, (*lab.Host).StartLibvirt),
	{name: "destination-qemu", strike: func(r *firingRange) error {
		pid, err := r.destination().QEMUPID("g")
		if err != nil {
			return err
		}
		return r.destination().Kill(pid, syscall.SIGKILL)
	}},
	{name: "reset", strike: func(r *firingRange) error { return r.Link.Reset() }},
	{name: "dark", strike: func(r *firingRange) error {
		r.Link.SetDark(true)
		time.AfterFunc(4*time.Second, func() { r.Link.SetDark(false) })
		return nil
	}},
	{name: "abort", strike: func(r *firingRange) error {
		_, _ = r.source().Virsh("domjobabort", "g") // late on, there is no job to abort
		return nil
	}},
	{"full", onDestination(`for dir; do cat /dev/zero >"$dir/filler"; done; true`), onDestination(`for dir; do rm "$dir/filler"; done`)},
}

var (
	points = []fault.Point{fault.Prepared, fault.FirstPass, fault.LaterPass, fault.Paused, fault.FinishSent, fault.Offered, fault.Taken, fault.CommitSent}
	paths  = map[string][]string{"tunnelled": tunnelled, "native": copyAll}
)

// migrateWith runs a migration in which strike is called at the point.
func (r *firingRange) migrateWith(flags []string, point fault.Point, strike func() error, meanwhile func()) error {
	r.t.Helper()
	r.guest.TakeMoves()
	if point == fault.LaterPass { // or QEMU might need no second pass
		r.virsh(r.source(), "migrate-setmaxdowntime", "g", "1")
	}
	struck := make(chan struct{})
	disarm := r.trap(point, func() (err error) {
		defer close(struck)
		if point == fault.LaterPass {
			_, err = r.source().Virsh("migrate-setmaxdowntime", "g", "300")
		}
		return errors.Join(err, strike())
	})
	result := r.migrateInBackground(r.source(), "g", append(slices.Clone(flags), "--persistent")...)
	var err error
	select {
	case <-struck:
	case err = <-result:
		r.t.Log("virsh ended first:", err)
		result = nil
	}
	if disarm(); meanwhile != nil {
		meanwhile()
	}
	if result != nil {
		err = <-result
	}
	return err
}

// findGuest checks that exactly one healthy copy runs, and notes where.
func (r *firingRange) findGuest() (moved bool) {
	r.t.Helper()
	r.settled()
	from := r.at
	r.eventually(func() error {
		states := []string{r.state(from, "g"), r.state(r.Other(from), "g")}
		at := slices.Index(states, "running")
		if at < 0 || states[1-at] != "shut off" && states[1-at] != "absent" {
			return fmt.Errorf("the source and the destination have the guest %q", states)
		}
		if moved = at == 1; moved {
			r.at = r.Other(from)
		}
		return nil
	})
	r.must(r.guest.Verify(r.at))
	if moves := r.guest.TakeMoves(); len(moves) > 1 || len(moves) == 1 != moved {
		r.t.Fatalf("the guest was seen to change host %d times; moved: %t", len(moves), moved)
	}
	r.virsh(r.at, "migrate-setmaxdowntime", "g", "300")
	return moved
}

func (r *firingRange) shoot(path string, point fault.Point, b blow) {
	r.t.Helper()
	err := r.migrateWith(paths[path], point, func() error { return b.strike(r) }, func() {
		if b.mend != nil && b.name != "full" {
			r.must(b.mend(r))
		}
	})
	if b.name == "full" {
		r.must(b.mend(r))
	}
	if b.name == "destination-qemu" && slices.Index(points, point) >= slices.Index(points, fault.Offered) {
		// Past the commit this is a crash of the guest, which starts again from its disk.
		r.settled()
		r.virsh(r.destination(), "start", "g")
		r.guest.Forget()
	}
	moved := r.findGuest()
	r.t.Logf("moved: %t; virsh: %v", moved, err)
	// A virsh that loses its own libvirtd cannot know how things ended.
	if moved != (err == nil) && b.name != "source-libvirtd" {
		r.t.Errorf("virsh does not agree with where the guest is")
	}
	if !moved && (b.name == "reset" || b.name == "dark") {
		r.t.Errorf("the handoff did not outlive its connection")
	}
}

func TestFaultMatrix(t *testing.T) {
	r := newFiringRange(t)
	for i, point := range points {
		for j, b := range blows {
			for k, path := range []string{"tunnelled", "native"} {
				// Each point and each blow comes up on both paths.
				if !full && (i+j+4*k)%len(points) != 0 {
					continue
				}
				if !t.Run(fmt.Sprintf("%s/%s/%s", point, b.name, path), func(t *testing.T) {
					r.site = r.in(t)
					r.shoot(path, point, b)
				}) {
					return
				}
			}
		}
	}
}

func (s *site) awaitPhase(h *lab.Host, phase control.Phase) {
	s.t.Helper()
	s.eventually(func() error {
		if handoffs := s.status(h).Handoffs; len(handoffs) != 1 || handoffs[0].Phase != phase {
			return fmt.Errorf("%s has %+v", h.Name, handoffs)
		}
		return nil
	})
}

func (s *site) darken() error {
	s.Link.SetDark(true)
	return nil
}

func TestPartitions(t *testing.T) {
	r := newFiringRange(t)
	scenario := func(name string, run func()) {
		if !t.Run(name, func(t *testing.T) { r.site = r.in(t); run() }) {
			t.FailNow()
		}
	}

	scenario("a long dark spell is sat out", func() {
		spell := 10 * time.Second // a new connection is needed
		if full {
			spell = 50 * time.Second // libvirt would have given up
		}
		r.must(r.migrateWith(tunnelled, fault.FirstPass, r.darken, func() {
			time.Sleep(spell)
			r.Link.SetDark(false)
		}))
		r.findGuest()
	})

	for name, flags := range paths {
		for _, point := range []fault.Point{fault.Prepared, fault.FirstPass} {
			scenario(fmt.Sprintf("abort on a dark link/%s/%s", name, point), func() {
				var asked time.Time
				err := r.migrateWith(flags, point, func() error {
					if point == fault.Prepared { // the disks' turn comes next
						time.AfterFunc(100*time.Millisecond, func() { r.Link.SetDark(true) })
						return nil
					}
					return r.darken()
				}, func() {
					r.awaitPhase(r.source(), control.Copying)
					time.Sleep(time.Second) // for every queue to fill
					asked = time.Now()
					r.virsh(r.source(), "domjobabort", "g")
				})
				r.t.Logf("virsh returned %s after the abort", time.Since(asked))
				// QEMU shuts its socket before it notes the abort, and may report just that.
				if r.mustFail(err); name == "tunnelled" || point == fault.Prepared {
					r.mustFail(err, "canceled by client")
				}
				r.Link.SetDark(false)
				r.move(r.guest, r.source(), flags...) // a retry works at once
				r.at = r.destination()
			})
		}
	}

	r.site = r.in(t)
	r.configure("mode = \"zstd-1\"\npaused_timeout = \"3s\"")
	scenario("a paused guest resumes at the source", func() {
		r.mustFail(r.migrateWith(copyAll, fault.FinishSent, r.darken, nil), "dark for 3s")
		r.awaitPhase(r.destination(), control.Unknown)
		if here, there := r.state(r.source(), "g"), r.state(r.destination(), "g"); here != "running" || there != "paused" {
			r.t.Errorf("the guest is %s at the source and %s at the destination", here, there)
		}
		r.Link.SetDark(false)
		if r.findGuest() {
			r.t.Error("it moved")
		}
	})

	lostCommit := func() {
		r.must(r.migrateWith(tunnelled, fault.Taken, r.darken, nil))
		r.awaitPhase(r.destination(), control.Unknown)
		if text := r.run(r.destination(), "handoff", "status"); !strings.Contains(text, "handoff resolve") || r.state(r.destination(), "g") != "paused" {
			r.t.Errorf("status says:\n%s", text)
		}
		_, err := r.source().Virsh("start", "g")
		r.mustFail(err, "not settled")
	}
	scenario("a lost commit settles itself", func() {
		lostCommit()
		r.Link.SetDark(false)
		r.findGuest()
	})
	scenario("an operator resolves a lost commit", func() {
		lostCommit()
		r.run(r.destination(), "handoff", "resolve", "g", "--keep", "destination")
		r.must(r.guest.Verify(r.destination()))
		r.Link.SetDark(false)
		r.findGuest()
	})
}

// usage is what a daemon holds while it is idle.
type usage struct{ descriptors, mounts, residentKiB int }

func (s *site) usage(h *lab.Host) usage {
	s.t.Helper()
	pid, err := h.PID("handoff")
	s.must(err)
	descriptors, err := os.ReadDir(h.Path("/proc/" + pid + "/fd"))
	s.must(err)
	mounts, _ := strconv.Atoi(s.sh(h, "grep -c fuse.handoff /proc/mounts || true"))
	resident, _ := strconv.Atoi(s.sh(h, `awk '/VmHWM/ {print $2}' /proc/$1/status`, pid))
	return usage{len(descriptors), mounts, resident}
}

func TestManyHandoffsLeaveNothingBehind(t *testing.T) {
	r := newFiringRange(t)
	random, handoffs := rand.New(rand.NewPCG(1, 2)), 6
	if full {
		handoffs = 50
	}
	idle := map[*lab.Host]control.Status{r.A: r.status(r.A), r.B: r.status(r.B)}
	before := map[*lab.Host]usage{r.A: r.usage(r.A), r.B: r.usage(r.B)}
	// The daemons are not among the targets, as a restart would hide a leak.
	for range handoffs {
		path, point, b := []string{"tunnelled", "native"}[random.IntN(2)], points[random.IntN(len(points))], blows[2+random.IntN(len(blows)-2)]
		t.Log(path, point, b.name)
		r.shoot(path, point, b)
	}
	for _, h := range r.Hosts() {
		r.eventually(func() error {
			// Each tracked disk has a mount, and a goroutine and a descriptor to reap its server.
			now, status := r.usage(h), r.status(h)
			disks := len(status.Disks) - len(idle[h].Disks)
			if now.descriptors > before[h].descriptors+disks || now.mounts != len(status.Disks) || status.Goroutines > idle[h].Goroutines+disks {
				return fmt.Errorf("%s went from %+v and %d goroutines to %+v and %d", h.Name, before[h], idle[h].Goroutines, now, status.Goroutines)
			}
			return nil
		})
		t.Logf("%s: %+v", h.Name, r.usage(h))
	}
}

func TestFourGuestsAtOnce(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.configure(`mode = "zstd-1"`)
	var guests []*lab.Guest
	for i := range 4 {
		name := fmt.Sprint("g", i)
		spec := smallSpec(name, lab.Disk{Path: lab.Images + "/" + name})
		spec.Workload.MemoryRate = 200
		s.systemImage(s.Hosts()[i%2], spec.Disks[0].Path)
		guests = append(guests, s.start(s.Hosts()[i%2], spec, i < 2))
	}
	var results []<-chan error
	for i, g := range guests {
		results = append(results, s.migrateInBackground(s.Hosts()[i%2], g.Name, [][]string{tunnelled, copyAll}[i/2]...))
	}
	for i, g := range guests {
		s.must(<-results[i])
		s.must(g.Verify(s.Hosts()[1-i%2]))
	}
	s.settled()
	t.Logf("a: %+v, b: %+v", s.usage(s.A), s.usage(s.B))
}
