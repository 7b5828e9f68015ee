package round

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"handoff/internal/control"
	"handoff/migrate/internal/hosttest"
	"handoff/migrate/internal/local"
)

func (p *pair) replica() control.Replica {
	p.t.Helper()
	replicas, err := p.store.List()
	must(p.t, err)
	return replicas[0]
}

// passWeek makes the check due.
func (p *pair) passWeek() {
	p.t.Helper()
	path := filepath.Join(p.peer.StateDir, "replicas", uuid+".json")
	record, err := os.ReadFile(path)
	must(p.t, err)
	weekAgo := time.Now().AddDate(0, 0, -8).Format(time.RFC3339)
	record = regexp.MustCompile(`"ended": *"[^"]*"`).ReplaceAll(record, []byte(`"ended": "`+weekAgo+`"`))
	must(p.t, os.WriteFile(path, record, 0o600))
}

// check takes the shortest slices, and returns what the replica's host then says.
func (p *pair) check() (problem string) {
	p.t.Helper()
	p.passWeek()
	for before, slices := p.replica().Checked, 0; p.replica().Checked.Equal(before); slices++ {
		must(p.t, p.store.Check(p.t.Context(), 0))
		if slices == 20 {
			p.t.Fatal("the check does not end")
		}
	}
	return p.replica().Problem
}

// decay flips the first byte of some content in a file of the replica, and leaves its time as it was.
func (p *pair) decay(pattern string, content []byte) {
	p.t.Helper()
	paths, err := filepath.Glob(filepath.Join(p.replica().Directory, pattern))
	must(p.t, err)
	stat, err := os.Stat(paths[0])
	must(p.t, err)
	file, err := os.ReadFile(paths[0])
	must(p.t, err)
	file[bytes.Index(file, content)] ^= 0xff
	must(p.t, os.WriteFile(paths[0], file, 0o600))
	must(p.t, os.Chtimes(paths[0], time.Time{}, stat.ModTime()))
}

func TestTheCheckTakesNoRoundForDamage(t *testing.T) {
	p := newPair(t, 2, noise(1, 3*mib+512))
	disk := p.disks[0]
	p.round()
	for i, change := range []func(){
		func() {},
		func() { disk.write(mib-10, noise(2, 20)) },
		func() { disk.write(2*mib, make([]byte, mib)) },
		func() { disk.content = append(disk.content, noise(3, mib)...) },
		func() { disk.content = disk.content[:mib+512] },
	} {
		change()
		p.round()
		if problem := p.check(); problem != "" {
			t.Fatalf("after change %d: %s", i, problem)
		}
	}
}

func TestTheCheckFindsDecayAndTheNextRoundMendsIt(t *testing.T) {
	content := append(make([]byte, 64*mib), noise(1, 2*mib)...)
	p := newPair(t, 2, content)
	p.round()
	p.check()
	p.disks[0].write(64*mib, noise(2, 100)) // The hashes of the other chunks must outlast a round.
	p.round()
	p.decay("base.*", content[65*mib:][:64])
	must(t, p.store.Check(t.Context(), time.Hour))
	if problem := p.replica().Problem; problem != "" {
		t.Fatalf("the check has run before its week was over: %s", problem)
	}
	if problem := p.check(); !strings.Contains(problem, "at byte 68157440") || !p.points()[0].IsSuspect {
		t.Fatalf("the replica's host says %q of %+v", problem, p.points())
	}
	p.round()
	p.check()
	if points := p.points(); !points[0].IsSuspect || points[1].IsSuspect {
		t.Errorf("after a round the points are %+v", points)
	}
}

func TestTheCheckFindsDamageOutsideTheData(t *testing.T) {
	const firstTableEntry = "\x80\x00\x00\x00\x00\x04\x00\x00"
	for name, test := range map[string]struct {
		file, content, words string
		isNewestSuspect      bool
	}{
		"a definition": {"000001.domain.xml", "<domain/>", "000001.domain.xml has changed", false},
		"a header":     {"000001.*.qcow2", "QFI", "is corrupt", true},
		"a table":      {"base.*", firstTableEntry, "is corrupt", true},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t, 2, noise(1, mib))
			p.round()
			p.definition = "<domain></domain>"
			p.round()
			p.decay(test.file, []byte(test.content))
			problem, points := p.check(), p.points()
			if !strings.Contains(problem, test.words) || !points[0].IsSuspect || points[1].IsSuspect != test.isNewestSuspect {
				t.Errorf("the replica's host says %q of %+v", problem, points)
			}
		})
	}
}

func TestTheCheckInterruptsNoRound(t *testing.T) {
	p := newPair(t, 2, noise(1, mib))
	p.round()
	p.afterInstant = func() { must(t, p.store.Check(t.Context(), time.Hour)) }
	p.round()
	if !p.replica().Checked.IsZero() {
		t.Error("the check has run during a round")
	}
}

func TestTheCheckGivesWay(t *testing.T) {
	p := newPair(t, 2, noise(1, mib))
	p.round()
	tools := t.TempDir()
	begun := filepath.Join(tools, "begun")
	must(t, os.WriteFile(filepath.Join(tools, "qemu-img"), []byte("#!/bin/sh\n: >"+begun+"; exec sleep 60"), 0o700))
	t.Setenv("PATH", tools+":"+os.Getenv("PATH"))
	ended := make(chan error, 1)
	go func() { ended <- p.store.Check(t.Context(), time.Hour) }()
	hosttest.Await(t, "the check has begun", func() bool {
		_, err := os.Stat(begun)
		return err == nil
	})
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	defer cancel()
	release, err := p.peer.Pushes.TakeOver(ctx, local.Push{Replica: uuid}, func() {})
	must(t, err)
	release()
	must(t, <-ended)
	if replica := p.replica(); replica.Problem != "" || !replica.Checked.IsZero() {
		t.Errorf("a check that was stopped has left %+v", replica)
	}
}
