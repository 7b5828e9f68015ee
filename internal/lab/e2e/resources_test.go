package e2e

import (
	"debug/buildinfo"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"

	"handoff/internal/control"
	"handoff/internal/lab"
)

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

// checkMemoryBound holds a daemon to guarantee 8, at the end of every test.
func (s *site) checkMemoryBound(h *lab.Host) {
	s.t.Helper()
	pid, err := h.PID("handoff")
	if err != nil {
		return // The test ran no daemon there.
	}
	status, _ := os.ReadFile(h.Path("/proc/" + pid + "/status"))
	_, peak, lives := strings.Cut(string(status), "VmHWM:")
	if !lives || hasRaceDetector(h.Path("/proc/"+pid+"/exe")) {
		return
	}
	var peakKiB int64
	_, err = fmt.Sscan(peak, &peakKiB)
	s.must(err)
	bound, err := s.MemoryBound()
	s.must(err)
	if peakKiB<<10 > bound {
		s.t.Errorf("the daemon on %s took %d MiB, and may take %d", h.Name, peakKiB>>10, bound>>20)
	}
}

// The race detector multiplies a program's memory.
func hasRaceDetector(binary string) bool {
	info, err := buildinfo.ReadFile(binary)
	return err == nil && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func TestManyHandoffsLeaveNothingBehind(t *testing.T) {
	inFullSuiteOnly(t)
	r := newFiringRange(t)
	random := rand.New(rand.NewPCG(1, 2))
	idle := map[*lab.Host]control.Status{r.A: r.status(r.A), r.B: r.status(r.B)}
	before := map[*lab.Host]usage{r.A: r.usage(r.A), r.B: r.usage(r.B)}
	// The daemons are not among the targets, as a restart would hide a leak.
	for range 50 {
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
	inFullSuiteOnly(t)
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
