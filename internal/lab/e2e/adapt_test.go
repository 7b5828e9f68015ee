package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"testing"
	"time"

	"handoff/adapt"
	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
	"handoff/reduce"
)

func (s *site) record(h *lab.Host) (record control.Record) {
	s.t.Helper()
	s.must(json.Unmarshal([]byte(s.run(h, "handoff", "report", "--json")), &record))
	return record
}

func TestGuestThatNeverConverges(t *testing.T) {
	inFullSuiteOnly(t)
	r := newFiringRange(t, func(w *lab.Workload) { w.HotKiB, w.MemoryRate = 8192, 10_000 })
	r.must(r.Link.Reshape(wan))

	// Stopped with its whole hot set still to go, the guest cannot make the limit.
	r.configure(`max_downtime = "500ms"`)
	disarm := r.trap(fault.LaterPass, func() error {
		_, err := r.A.Virsh("suspend", "g")
		return err
	})
	r.mustFail(r.tryMigrate(r.A, "g", copyAll...), "longer than max_downtime")
	disarm()
	if limit := r.virsh(r.A, "migrate-getmaxdowntime", "g"); limit != "300" {
		t.Errorf("QEMU's limit was left at %s ms", limit)
	}
	if r.findGuest() || r.record(r.A).Moved {
		t.Fatal("it moved")
	}
	r.mustFail(r.tryMigrate(r.A, "g", tunnelled...), "changes too fast")
	r.findGuest()

	r.configure("")
	r.move(r.guest, r.A, append([]string{"--bandwidth", "20"}, tunnelled...)...)
	if record := r.record(r.A); !record.Moved || record.Passes < 2 || record.Passes > 6 {
		t.Errorf("the record has %d passes; moved: %t", record.Passes, record.Moved)
	}
}

// From 9.2 on, QEMU with auto-converge counts a pass every 5 s, and holds its big lock for that.
func TestAutoConvergeOnTheNewestQEMU(t *testing.T) {
	inFullSuiteOnly(t)
	s := newestSite(t)
	s.configure("mode = \"zstd-1\"\npaused_timeout = \"5s\"")
	spec := smallSpec("g")
	spec.Workload = &lab.Workload{MemoryMiB: 48, HotKiB: 48 << 10, MemoryRate: 80}
	g := s.start(s.A, spec, false)

	// After a quicker first pass, the second would fit in the buffers, and the guest would pause and not freeze.
	for _, flags := range [][]string{{"--live"}, tunnelled} {
		disarm := s.trap(fault.LaterPass, s.cutLink)
		result := s.migrateInBackground(s.A, "g", append([]string{"--auto-converge", "--bandwidth", "4"}, flags...)...)
		s.mustFail(s.outcome(result), "freezes the guest")
		disarm()
		time.Sleep(6 * time.Second) // A sync that QEMU failed to cancel would crash it within this time.
		if state := s.state(s.A, "g"); state != "running" {
			t.Fatalf("the guest is %s", state)
		}
		s.must(g.Verify(s.A))
		s.Link.SetDown(false)
		s.settled()
	}

	// The second pass takes over 20 s, and each after it less than the last.
	s.configure("mode = \"zstd-1\"\ncache_quota = \"0\"")
	s.move(g, s.A, "--live", "--auto-converge", "--bandwidth", "1")
	if left := s.record(s.A).LastChanges; left > 2*mib {
		t.Errorf("the guest was stopped with %d bytes to go", left)
	}
}

func TestModesAndTheirRecord(t *testing.T) {
	inFullSuiteOnly(t)
	r := newFiringRange(t)
	for _, setting := range []string{"paper", "xdelta3+bzip2-3", "auto"} {
		r.configure(fmt.Sprintf("mode = %q\ncores = 1\nbandwidth = \"20 Mbit/s\"", setting))
		onLink := r.move(r.guest, r.source(), copyAll...)
		record := r.record(r.source())
		r.at = r.destination()

		b := record.Bytes
		if b.Input+b.ReadAhead-b.Zero-b.Base-b.Cache-b.History-b.Delta-b.Compression != b.Sent || b.Sent > onLink || b.Sent < onLink*8/10 || b.Base == 0 {
			t.Errorf("%s: %+v does not add up to %d on the link", setting, b, onLink)
		}
		if least := float64(b.Sent) * 8 / 20e6; record.Seconds < least || record.DowntimeSeconds <= 0 || len(record.Trace) == 0 {
			t.Errorf("%s: %.1f s with %.1f s down, where the cap allows %.1f s", setting, record.Seconds, record.DowntimeSeconds, least)
		}
		for _, use := range record.Modes {
			mode, err := reduce.ParseMode(use.Mode)
			r.must(err)
			if mode.InPaper() == (setting == "auto") || setting[0] == 'x' && (use.Mode != setting || b.Delta == 0) {
				t.Errorf("%s: it used %s, and deltas saved %d bytes", setting, use.Mode, b.Delta)
			}
		}
	}
}

func TestProfileOfOnesOwn(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.must(s.A.WriteSystemImage(diskPath, 64*mib, 1200<<10))
	s.run(s.A, "handoff", "profile", "--disk", diskPath, "--sample", "1")
	text, err := os.ReadFile(s.A.Path("/etc/handoff/profile.json"))
	s.must(err)
	profile, err := adapt.ParseProfile(text)
	if weak, strong := profile[reduce.Mode{Codec: reduce.S2}], profile[reduce.Mode{Codec: reduce.LZMA, Level: 9}]; err != nil || len(profile) != len(reduce.Modes()) || weak.R <= strong.R {
		t.Errorf("%d modes, with s2 at %+v and lzma-9 at %+v: %v", len(profile), weak, strong, err)
	}

	// The daemon chooses only among what the table has.
	s.must(os.WriteFile(s.A.Path("/etc/handoff/profile.json"), adapt.Profile{{Codec: reduce.Zstd, Level: 3}: {P: 1, D: 1, R: 0.5}}.Encode(), 0o644))
	s.configure("")
	s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath}), false)
	s.migrate(s.A, "g", copyAll...)
	if modes := s.record(s.A).Modes; len(modes) != 1 || modes[0].Mode != "zstd-3" {
		t.Errorf("it used %+v", modes)
	}
}

// The site's end checks the daemons' memory, of which this mode takes most.
func TestStrongestModeMovesAGuest(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.configure(`mode = "similar+tpaq-2"`)
	s.startOnSystemImage(false)
	s.migrate(s.A, "g", copyAll...)
	s.sameContent(diskPath)
	if modes := s.record(s.A).Modes; len(modes) != 1 || modes[0].Mode != "similar+tpaq-2" || modes[0].Bytes < 4*mib {
		t.Errorf("the handoff used %+v", modes)
	}
}
