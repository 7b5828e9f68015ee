package e2e

import (
	"bytes"
	"errors"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"handoff/internal/fault"
	"handoff/internal/lab"
)

const (
	devicePath = "/dev/vg/g"
	deviceSize = 32 * mib
)

func deviceSite(t *testing.T) *site {
	s := newSite(t, lab.Options{})
	s.configure(`disk_directories = ["/dev/vg"]`)
	return s
}

// attachVolume gives these hosts one new, empty volume.
func (s *site) attachVolume(hosts ...*lab.Host) lab.Volume {
	s.t.Helper()
	volume, err := s.NewVolume(deviceSize)
	s.must(err)
	for _, h := range hosts {
		s.must(s.Attach(h, devicePath, volume))
	}
	return volume
}

func (s *site) fillDevice(h *lab.Host) {
	s.t.Helper()
	s.systemImage(h, basePath)
	s.sh(h, `dd if="$1" of="$2" bs=1M count=32 conv=fsync status=none`, basePath, devicePath)
}

func (s *site) startOnDevice() {
	s.t.Helper()
	s.start(s.A, bareSpec("g", lab.Disk{Path: devicePath, Block: true, Cache: "none"}), false)
}

func (s *site) content(volume lab.Volume) []byte {
	s.t.Helper()
	content, err := os.ReadFile(string(volume))
	s.must(err)
	return content
}

func isBlank(content []byte) bool { return len(bytes.Trim(content, "\x00")) == 0 }

// crashWhileFilling kills the destination's daemon once the guest's data shows at a path there.
func (s *site) crashWhileFilling(path string) {
	s.t.Helper()
	disarm := s.trap(fault.Paused, func() error {
		err := lab.Await(settleLimit, func() error {
			_, err := s.B.Run("sh", "-c", `dd if="$0" bs=1M skip=1 count=1 status=none | tr -d '\0' | grep -qa .`, path)
			return err
		})
		return errors.Join(err, s.B.Stop("handoff", syscall.SIGKILL))
	})
	result := s.migrateInBackground(s.A, "g", copyAll...)
	s.awaitExit(s.B, "handoff")
	s.eventually(func() error {
		if state := s.state(s.B, "g"); state != "absent" {
			return errors.New("the destination's copy is " + state)
		}
		return nil
	})
	// The source would wait for the daemon to come back.
	_, _ = s.A.Run("timeout", "5", "virsh", "domjobabort", "g")
	s.mustFail(s.outcome(result))
	disarm()
}

func (s *site) awaitExit(h *lab.Host, service string) {
	s.t.Helper()
	pid, err := h.PID(service)
	s.must(err)
	s.eventually(func() error {
		_, err := h.Run("test", "!", "-e", "/proc/"+pid)
		return err
	})
}

func TestBlockDevices(t *testing.T) {
	s := newSite(t, lab.Options{})
	home := s.attachVolume(s.A)
	s.attachVolume(s.B)
	s.fillDevice(s.A)
	s.startOnDevice()
	s.refused(copyAll, "disk_directories")
	s.configure(`disk_directories = ["/dev/vg"]`)
	s.refused([]string{"--live"}, "would be left behind")

	disarm := s.trap(fault.FinishSent, func() error {
		_, err := s.B.Virsh("destroy", "g")
		return err
	})
	s.mustFail(s.tryMigrate(s.A, "g", copyAll...), "QEMU has ended")
	disarm()
	s.migrate(s.A, "g", copyAll...) // The failure left the device empty again.
	s.sameContent(devicePath)

	// The old copy is just like the guest's disk, so it might be that disk.
	s.refusedHarmlessly(s.B, "may be the very disk")

	s.readsInQEMU(s.B, "virtio-disk0", "write -P 5 0 32M")
	err := s.tryMigrate(s.B, "g", copyAll...)
	s.mustFail(err, "blkdiscard")
	advice := regexp.MustCompile("`(.*blkdiscard.*)`").FindStringSubmatch(err.Error())[1]
	// A tired operator types it where the message appeared.
	_, _ = s.B.Run("sh", "-c", advice)
	s.readsInQEMU(s.B, "virtio-disk0", "read -P 5 0 32M")
	s.sh(s.A, advice)
	s.migrate(s.B, "g", copyAll...)
	if !bytes.Equal(s.content(home), bytes.Repeat([]byte{5}, deviceSize)) {
		t.Error("the disk came home with other content")
	}
}

func (s *site) refusedHarmlessly(from *lab.Host, words ...string) {
	s.t.Helper()
	for _, flags := range [][]string{{"--live"}, copyAll} {
		err := s.tryMigrate(from, "g", flags...)
		s.mustFail(err, append(words, "shared_directories")...)
		if _, said, _ := strings.Cut(err.Error(), "exit status"); strings.Contains(said, "blkdiscard") {
			s.t.Errorf("following this would wipe the guest's disk: %s", said)
		}
	}
}

func TestOnlyOurOwnHalfCopyIsWiped(t *testing.T) {
	test := deviceSite(t).cases()
	crash := func(s *site) lab.Volume {
		s.attachVolume(s.A)
		half := s.attachVolume(s.B)
		s.fillDevice(s.A)
		s.startOnDevice()
		s.crashWhileFilling(devicePath)
		return half
	}
	leavesAlone := func(s *site, volume lab.Volume) {
		s.fillDevice(s.B)
		before := s.content(volume)
		s.must(s.B.StartDaemon())
		s.settled()
		if !bytes.Equal(s.content(volume), before) {
			s.t.Error("the volume was changed")
		}
		s.logged(s.B, "left "+devicePath)
	}
	test("the name leads to another volume", func(s *site) {
		crash(s)
		leavesAlone(s, s.attachVolume(s.B))
	})
	test("the volume has been given other data", func(s *site) {
		leavesAlone(s, crash(s))
	})
	test("the volume has another device number", func(s *site) {
		half := crash(s)
		s.sh(s.B, `dd of="$1" count=0 conv=fsync,notrunc status=none`, devicePath)
		s.must(s.Attach(s.B, devicePath, half))
		s.must(s.B.StartDaemon())
		s.settled()
		if !isBlank(s.content(half)) {
			s.t.Error("the half copy was left")
		}
		s.migrate(s.A, "g", copyAll...)
		s.sameContent(devicePath)
	})
}

func TestVolumeThatBothHostsSee(t *testing.T) {
	s := deviceSite(t)
	test := s.cases()
	test("empty, and written during the handoff", func(s *site) {
		volume := s.attachVolume(s.A, s.B)
		s.startOnDevice()
		s.virsh(s.A, "migrate-setspeed", "g", "1")
		result := s.migrateInBackground(s.A, "g", copyAll...)
		s.eventually(func() error {
			_, err := s.A.Run("sh", "-c", "virsh domjobinfo g | grep -E 'File processed: +[1-9]'")
			return err
		})
		s.readsInQEMU(s.A, "virtio-disk0", "write -P 7 0 32M")
		_, _ = s.A.Virsh("domjobabort", "g") // The write may have ended the handoff already.
		s.mustFail(s.outcome(result))
		s.settled()
		if !bytes.Equal(s.content(volume), bytes.Repeat([]byte{7}, deviceSize)) {
			s.t.Error("the running guest's volume was changed")
		}
	})
	test("with data", func(s *site) {
		volume := s.attachVolume(s.A, s.B)
		s.fillDevice(s.A)
		before := s.content(volume)
		s.startOnDevice()
		s.refusedHarmlessly(s.A, "may be the very disk")

		s.configure(`shared_directories = ["/dev/vg"]`)
		if sent := s.migrate(s.A, "g", copyAll...); sent > mib {
			s.t.Errorf("%d bytes were sent", sent)
		}
		s.migrate(s.B, "g", "--live")
		if !bytes.Equal(s.content(volume), before) {
			s.t.Error("the volume was changed")
		}
	})
	test("declared, but another", func(s *site) {
		s.configure(`shared_directories = ["/dev/vg"]`)
		s.attachVolume(s.A)
		other := s.attachVolume(s.B)
		s.fillDevice(s.A)
		s.startOnDevice()
		s.refused(copyAll, "shared_directories", "is not the guest's")
		if !isBlank(s.content(other)) {
			s.t.Error("a volume that was declared shared was written")
		}
		// A stale copy has some blocks in common with the disk.
		s.fillDevice(s.B)
		s.readsInQEMU(s.A, "virtio-disk0", "write -P 7 0 1M")
		s.refused(copyAll, "is not the guest's")
	})
}
