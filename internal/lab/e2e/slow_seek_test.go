package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"handoff/internal/lab"
)

// mountSlowSeek gives A a directory that seeks as ZFS does.
func (s *site) mountSlowSeek(dir string, flags ...string) {
	s.t.Helper()
	program := filepath.Join(s.Dir, "slowseek")
	if out, err := exec.Command("go", "build", "-o", program, "handoff/internal/lab/slowseek").CombinedOutput(); err != nil {
		s.t.Fatalf("%v: %s", err, out)
	}
	s.run(s.A, "mkdir", dir, dir+".real")
	s.must(s.A.Spawn("slowseek", program, append(flags, dir+".real", dir)...))
	s.eventually(func() error {
		_, err := s.A.Run("mountpoint", dir)
		return err
	})
}

func TestImagesWhoseHolesAreSlowOrImpossibleToFind(t *testing.T) {
	inFullSuiteOnly(t)
	const dir, extents, apart = lab.Images + "/zfs", 150, 256 << 10
	const path = dir + "/g.img"
	for _, flag := range []string{"-wait=50ms", "-all-data"} {
		t.Run(flag, func(t *testing.T) {
			s := newSite(t, lab.Options{})
			s.mountSlowSeek(dir, flag)
			s.run(s.A, "truncate", "-s", "64M", path)
			var writes []string
			for i := range extents {
				writes = append(writes, fmt.Sprintf("write -P %d %d 4k", i+1, i*apart))
			}
			s.scribble(s.A, dir+".real/g.img", "raw", writes...)
			s.defineWith("", lab.Disk{Path: path}) // A disk on FUSE cannot be tracked.
			s.moveWhole(s.A)
			if here, there := s.flatDigest(s.A, dir+".real/g.img"), s.flatDigest(s.B, path); here != there {
				t.Errorf("the disk went from %s to %s", here, there)
			}
			if taken := s.stat(s.B, path).Blocks * 512; taken > 8*mib {
				t.Errorf("the copy takes %d bytes", taken)
			}
			log, err := os.ReadFile(s.A.Path("/var/log/slowseek.log"))
			s.must(err)
			seeks := strings.Count(string(log), "seek")
			t.Logf("%d seeks", seeks)
			if seeks == 0 || seeks > extents {
				t.Errorf("there were %d seeks in a file of %d extents", seeks, extents)
			}
		})
	}
}
