package e2e

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"os"
	"syscall"
	"testing"

	"handoff/internal/lab"
)

// writeQuickToPack makes a disk whose blocks all differ, and are nearly the same. A codec
// is soon done with them, and needs all of its tables.
func (s *site) writeQuickToPack(size int) {
	s.t.Helper()
	const block, own = 4096, 64
	data := bytes.Repeat([]byte(rand.Text()), size)[:size]
	for at := 0; at < size; at += block {
		rand.Read(data[at:][:own])
	}
	s.must(os.WriteFile(s.A.Path(diskPath), data, 0o644))
}

// restartWithCores has a daemon work as on a host of so many. Its peak of memory starts afresh.
func (s *site) restartWithCores(h *lab.Host, cores int) {
	s.t.Helper()
	script := fmt.Sprintf("#!/bin/sh\nGOMAXPROCS=%d exec handoff \"$@\"\n", cores)
	s.must(os.WriteFile(h.Path("/var/lib/with-cores"), []byte(script), 0o755))
	s.must(h.Stop("handoff", syscall.SIGTERM))
	s.must(h.StartDaemonFrom("/var/lib/with-cores"))
}

func TestMemoryLimitHoldsOnManyCores(t *testing.T) {
	const limitMiB = 1024
	s := newSite(t, lab.Options{})
	for i, c := range []struct {
		mode string
		// isAmple raises the source's limit, so that segments come faster than the destination may unpack them.
		isAmple bool
	}{{"similar+zstd-4", false}, {"similar+lzma-9", false}, {"tpaq-2", false}, {"tpaq-2", true}} {
		s.cases()(fmt.Sprint(c), func(s *site) {
			if i > 0 {
				inFullSuiteOnly(s.t)
			}
			settings := fmt.Sprintf("mode = %q\ncores = 64\ncache_quota = \"0\"\n", c.mode)
			if c.isAmple {
				settings += `memory_limit = "3 GiB"`
			}
			s.configureHost(s.A, settings)
			for _, h := range s.Hosts() {
				s.restartWithCores(h, 64)
			}
			s.writeQuickToPack(32 * mib)
			s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath}), false)
			s.migrate(s.A, "g", copyAll...)
			s.sameContent(diskPath)
			source, destination := s.usage(s.A).residentKiB>>10, s.usage(s.B).residentKiB>>10
			s.t.Logf("the source took %d MiB, and the destination %d", source, destination)
			if source > limitMiB != c.isAmple || destination > limitMiB {
				s.t.Errorf("the limit is %d MiB", limitMiB)
			}
		})
	}
	// The site's end holds the daemons to the bound for the cores that they really have.
	for _, h := range s.Hosts() {
		s.must(h.Stop("handoff", syscall.SIGTERM))
	}
}
