package e2e

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"handoff/internal/fault"
	"handoff/internal/lab"
)

// trap calls strike when a daemon first reaches the point, and holds it there meanwhile.
// The function that it returns removes the trap, and fails unless it was sprung.
func (s *site) trap(point fault.Point, strike func() error) (disarm func()) {
	s.t.Helper()
	return s.trapAll(strikes{point: strike})
}

type strikes map[fault.Point]func() error

func (s *site) trapAll(all strikes) (disarm func()) {
	s.t.Helper()
	var mu sync.Mutex
	results := map[fault.Point]error{}
	once := strikes{}
	for point, strike := range all {
		results[point] = errors.New("never reached")
		once[point] = sync.OnceValue(strike)
	}
	spring := func(conn net.Conn) {
		defer conn.Close()
		line, _ := bufio.NewReader(conn).ReadString('\n') // A daemon that has died names no point.
		point := fault.Point(strings.TrimSpace(line))
		if strike := once[point]; strike != nil {
			result := strike()
			mu.Lock()
			defer mu.Unlock()
			results[point] = result
		}
	}
	var running sync.WaitGroup
	var listeners []net.Listener
	for _, h := range s.Hosts() {
		listener, err := net.Listen("unix", h.Path(fault.Socket))
		s.must(err)
		listeners = append(listeners, listener)
		running.Go(func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				spring(conn)
			}
		})
	}
	return func() {
		s.t.Helper()
		for _, listener := range listeners {
			listener.Close()
		}
		running.Wait()
		for point, result := range results {
			if result != nil {
				s.t.Fatalf("fault at %s: %v", point, result)
			}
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
	return newSite(t, lab.Options{Shape: firingLink}).firingRange(func(spec *lab.Spec) {
		for _, edit := range edits {
			edit(spec.Workload)
		}
	})
}

var firingLink = lab.Shape{Rate: 50 * lab.Mbit, RTT: 10 * time.Millisecond}

func (s *site) firingRange(edit func(*lab.Spec)) *firingRange {
	s.configure(`mode = "zstd-1"`)
	for _, h := range s.Hosts() {
		s.sh(h, `for dir; do mkdir -p "$dir"; mount -t tmpfs -o size=100m,mode=755 tmpfs "$dir"; done`, storageDirs...)
	}
	disk := storageDirs[0] + "/g.img"
	s.systemImage(s.A, disk)
	spec := smallSpec("g", lab.Disk{Path: disk})
	edit(&spec)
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

func signalVirsh(signal string) func(*firingRange) error {
	return func(r *firingRange) error {
		_, err := r.source().Run("sh", "-c", `kill -$0 "$(cat /run/virsh.lab-pid)"`, signal)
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
	{name: "down", strike: func(r *firingRange) error {
		r.Link.SetDown(true)
		time.AfterFunc(4*time.Second, func() { r.Link.SetDown(false) })
		return nil
	}},
	{name: "abort", strike: func(r *firingRange) error {
		// Late on there is no job to abort, or libvirt is locked until the trap lets the daemon go.
		_, _ = r.source().Run("timeout", "5", "virsh", "domjobabort", "g")
		return nil
	}},
	{name: "ctrl-c", strike: signalVirsh("INT")},
	{name: "virsh", strike: signalVirsh("KILL")},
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
	all := strikes{point: func() (err error) {
		defer close(struck)
		if point == fault.LaterPass {
			_, err = r.source().Virsh("migrate-setmaxdowntime", "g", "5000")
		}
		return errors.Join(err, strike())
	}}
	if point == fault.Switched {
		all[fault.Reading] = askForPostCopy(r.source())
	}
	disarm := r.trapAll(all)
	result := r.migrateInBackground(r.source(), "g", append(slices.Clone(flags), "--persistent")...)
	var err error
	select {
	case <-struck:
	case err = <-result:
		r.t.Log("virsh ended first:", err)
		result = nil
	}
	disarm()
	if meanwhile != nil {
		meanwhile()
	}
	if result != nil {
		err = r.outcome(result)
	}
	return err
}

// describeCPU tells a guest that is paused from one that spins, or that waits for an interrupt.
func (r *firingRange) describeCPU() string {
	const script = `for what in status registers lapic pic registers; do timeout 10 virsh qemu-monitor-command --hmp g info $what; done`
	out, err := r.at.Run("sh", "-c", script)
	if err != nil {
		return err.Error()
	}
	return out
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
		moved = at == 1
		if moved {
			r.at = r.Other(from)
		}
		return nil
	})
	if err := r.guest.Verify(r.at); err != nil {
		r.t.Fatalf("%v; QEMU says:\n%s", err, r.describeCPU())
	}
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
	// A virsh that dies, or loses its own libvirtd, cannot know how things ended.
	if moved != (err == nil) && b.name != "source-libvirtd" && b.name != "virsh" {
		r.t.Errorf("virsh does not agree with where the guest is")
	}
	if !moved && (b.name == "reset" || b.name == "down") {
		r.t.Errorf("the handoff did not outlive its connection")
	}
}

func TestFaultMatrix(t *testing.T) {
	r := newFiringRange(t)
	for i, point := range points {
		for j, b := range blows {
			for k, path := range []string{"tunnelled", "native"} {
				// Each point and each blow comes up, and the blows take turns at the paths.
				isSampled := k == j%2 && (i+j+4*k)%len(points) == 0
				// Killing libvirtd in the switchover leaves a mirror in QEMU, for later cases to trip on.
				if !full && !isSampled && (point != fault.Paused || b.name != "source-libvirtd") {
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
