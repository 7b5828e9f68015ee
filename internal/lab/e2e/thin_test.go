package e2e

import (
	"os"
	"strconv"
	"strings"
	"testing"

	"handoff/internal/lab"
)

func TestThinVolumes(t *testing.T) {
	inFullSuiteOnly(t)
	t.Parallel()
	out, err := lab.RunInKernel(t.TempDir(), "handoff/migrate/internal/destination/disks",
		"brd", "crc32c_generic", "libcrc32c", "dm-mod", "dm-bufio", "dm-bio-prison", "dm-persistent-data", "dm-thin-pool")
	if err != nil || strings.Count(out, "\n--- PASS: TestThinVolume") != 3 {
		t.Errorf("%v\n%s", err, out)
	}
}

// bytesWrittenToDevice is the kernel's count, which has zeroes too.
func (s *site) bytesWrittenToDevice(h *lab.Host) int64 {
	s.t.Helper()
	const writtenSectors = 6
	number := strings.TrimSpace(s.run(h, "stat", "-Lc", "%Hr:%Lr", devicePath))
	counters, err := os.ReadFile("/sys/dev/block/" + number + "/stat")
	s.must(err)
	sectors, err := strconv.ParseInt(strings.Fields(string(counters))[writtenSectors], 10, 64)
	s.must(err)
	return sectors * 512
}

func TestEmptyDeviceIsWrittenFromEndToEnd(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.configure(`disk_directories = ["/dev/vg", "` + lab.Images + `"]`)
	test := s.cases()
	for name, write := range map[string]string{"a disk with data": "write -P 5 1M 4k", "an empty disk": "write -z 1M 4k"} {
		if !full && name == "an empty disk" {
			continue
		}
		test(name, func(s *site) {
			s.sh(s.A, `truncate -s 32M "$1"`, diskPath)
			s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath}), false)
			s.readsInQEMU(s.A, "virtio-disk0", write)
			s.attachVolume(s.B)
			before := s.bytesWrittenToDevice(s.B)
			onDevice := s.editedXML(s.A, `s|disk type='file'|disk type='block'|; s|file='`+diskPath+`'|dev='`+devicePath+`'|`)
			s.moveSeeingTheSame(s.A, append(onDevice, copyAll...)...)
			if written := s.bytesWrittenToDevice(s.B) - before; written < deviceSize {
				s.t.Errorf("only %d bytes of the device were written", written)
			}
		})
	}
}
