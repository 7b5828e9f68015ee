package e2e

import (
	"strings"
	"syscall"
	"testing"

	"handoff/internal/lab"
)

func TestThinVolumes(t *testing.T) {
	inFullSuiteOnly(t)
	t.Parallel()
	out, err := lab.RunInKernel(t.TempDir(), "handoff/migrate/internal/destination",
		"brd", "crc32c_generic", "libcrc32c", "dm-mod", "dm-bufio", "dm-bio-prison", "dm-persistent-data", "dm-thin-pool")
	if err != nil || strings.Count(out, "\n--- PASS: TestThinVolume") != 3 {
		t.Errorf("%v\n%s", err, out)
	}
}

// A loop device allocates its file where it is written, with zeroes too.
func TestEmptyDeviceIsWrittenFromEndToEnd(t *testing.T) {
	test := deviceSite(t).cases()
	for name, write := range map[string]string{"a disk with data": "write -P 5 1M 4k", "an empty disk": "write -z 1M 4k"} {
		test(name, func(s *site) {
			s.sh(s.A, `truncate -s 32M "$1"`, diskPath)
			s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath}), false)
			s.readsInQEMU(s.A, "virtio-disk0", write)
			volume := s.attachVolume(s.B)
			onDevice := s.editedXML(s.A, `s|disk type='file'|disk type='block'|; s|file='`+diskPath+`'|dev='`+devicePath+`'|`)
			s.moveSeeingTheSame(s.A, append(onDevice, copyAll...)...)
			var stat syscall.Stat_t
			s.must(syscall.Stat(string(volume), &stat))
			if written := stat.Blocks * 512; written < deviceSize {
				s.t.Errorf("only %d bytes of the device were written", written)
			}
		})
	}
}
