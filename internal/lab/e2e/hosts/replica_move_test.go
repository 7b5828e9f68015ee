//go:build hosts

package hosts

import (
	"fmt"
	"strings"
	"time"

	"handoff/internal/lab"
	"handoff/internal/lab/machine"
)

// The way back goes by the disks that the guest has left.
func testMovesByReplica(s *site) {
	s.withoutDenials(func() {
		s.moveByReplica(s.A)
		s.moveByReplica(s.B)
	})
}

func (s *site) moveByReplica(from *machine.Machine) {
	s.t.Helper()
	to := s.Other(from)
	want := s.writeNoise(from, 1)
	// The changes are 2 MiB, and all of the disks would be 8.
	if sent := s.migrate(from, `handoff move "$1" "$2"`); sent > dataMiB*mib {
		s.t.Errorf("%d bytes crossed the link, so the move did not go by the replica", sent)
	}
	s.expectConfined(to)
	s.awaitOwnDisks(to)
	if got := s.disksOn(to); got != want {
		s.t.Fatalf("the disks on %s have\n%s\nwant\n%s", to.Name, got, want)
	}
}

// awaitOwnDisks gives the daemon a minute to put the disks in order, which it may do after the command has returned.
func (s *site) awaitOwnDisks(m *machine.Machine) {
	s.t.Helper()
	s.must(lab.Await(time.Minute, func() error {
		err := checkOwnDisks(m)
		if err != nil {
			time.Sleep(pollEvery)
		}
		return err
	}))
}

// checkOwnDisks fails unless both definitions have each disk at its own path and in its own format, with nothing
// beneath it and no other image beside it.
func checkOwnDisks(m *machine.Machine) error {
	var paths, formats []string
	for _, disk := range replicatedDisks {
		paths = append(paths, disk.Path)
		formats = append(formats, disk.Format)
	}
	for _, check := range []struct {
		script string
		want   []string
	}{
		{`virsh -q domblklist g | awk '{print $2}'`, paths},
		{`virsh -q domblklist g --inactive | awk '{print $2}'`, paths},
		{`virsh dumpxml g | sed -nE "s/.*<(driver name='qemu'|format) type='([a-z0-9]+)'.*/\2/p"`, formats},
		{`virsh dumpxml g --inactive | sed -nE "s/.*<(driver name='qemu'|format) type='([a-z0-9]+)'.*/\2/p"`, formats},
		{`for image; do qemu-img info -U --backing-chain "$image"; done | sed -n 's/^file format: //p'`, formats},
		{`find "$(dirname "$1")" -maxdepth 1 -type f | sort`, paths},
	} {
		got, err := m.Run(check.script, paths...)
		if err != nil {
			return err
		}
		if want := strings.Join(check.want, "\n"); got != want {
			return fmt.Errorf("on %s, %s prints %q, want %q", m.Name, check.script, got, want)
		}
	}
	return nil
}
