package e2e

import (
	"bytes"
	"errors"
	"os"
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
	// The source would otherwise wait 20 s for the daemon to come back.
	settings := s.run(s.A, "cat", "/etc/handoff/handoff.toml")
	s.configureHost(s.A, `link_timeout = "6s"`)
	defer s.configureHost(s.A, settings)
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

	// The old copy is just like the guest's disk, but the hosts remember that it is another.
	s.migrate(s.B, "g", copyAll...)
	s.readsInQEMU(s.A, "virtio-disk0", "write -P 5 0 32M")
	s.migrate(s.A, "g", copyAll...)
	s.readsInQEMU(s.B, "virtio-disk0", "write -z 1M 31M")
	s.migrate(s.B, "g", copyAll...)
	if !bytes.Equal(s.content(home), append(bytes.Repeat([]byte{5}, mib), make([]byte, deviceSize-mib)...)) {
		t.Error("the disk came home with other content")
	}
}

func TestBlockDeviceWithOldData(t *testing.T) {
	test := deviceSite(t).cases()
	used := func(s *site, size int64) lab.Volume {
		volume, err := s.NewVolume(size)
		s.must(err)
		s.must(os.WriteFile(string(volume), bytes.Repeat([]byte{9}, int(size)), 0o600))
		s.must(s.Attach(s.B, devicePath, volume))
		return volume
	}
	test("is filled, unless something uses it", func(s *site) {
		s.attachVolume(s.A)
		s.fillDevice(s.A)
		s.startOnDevice()
		volume := used(s, deviceSize)
		s.must(s.B.Spawn("reader", "sh", "-c", `exec sleep 600 <"$0"`, devicePath))
		s.refused(copyAll, "is in use by process")
		s.must(s.B.Stop("reader", syscall.SIGTERM))
		if !bytes.Equal(s.content(volume), bytes.Repeat([]byte{9}, deviceSize)) {
			s.t.Error("a refusal changed the volume")
		}
		s.sh(s.A, `handoff check g b | grep 'warning.*what it holds now is lost'`)
		s.moveSeeingTheSame(s.A, copyAll...)
	})
	test("takes a disk that is still empty", func(s *site) {
		s.attachVolume(s.A)
		s.startOnDevice()
		used(s, deviceSize)
		s.moveSeeingTheSame(s.A, copyAll...)
	})
	test("may be larger, but not smaller", func(s *site) {
		s.attachVolume(s.A)
		s.fillDevice(s.A)
		s.startOnDevice()
		used(s, deviceSize/2)
		s.refused(copyAll, "has 16777216 bytes")
		used(s, 2*deviceSize)
		s.moveSeeingTheSame(s.A, copyAll...)
		s.moveSeeingTheSame(s.B, copyAll...)
	})
	test("is not taken if it is just like the guest's disk", func(s *site) {
		for _, h := range s.Hosts() {
			s.attachVolume(h)
			s.fillDevice(h)
		}
		s.startOnDevice()
		s.refusedHarmlessly(s.A, "may be the very disk")
	})
	test("as oVirt links to a shared one", func(s *site) {
		const link = "/var/lib/rhev/data-center/images/one/volume"
		volume := s.attachVolume(s.A, s.B)
		s.run(s.A, "qemu-img", "create", "-f", "qcow2", devicePath, "1G")
		for _, h := range s.Hosts() {
			s.sh(h, `mkdir -p "${1%/*}"; ln -s "$2" "$1"`, link, devicePath)
		}
		s.configure(`shared_directories = ["/var/lib/rhev/data-center"]`)
		s.start(s.A, bareSpec("g", lab.Disk{Path: link, Block: true, Format: "qcow2", Cache: "none"}), false)
		before := s.content(volume)
		s.migrate(s.A, "g", "--live")
		if !bytes.Equal(s.content(volume), before) {
			s.t.Error("the volume was changed")
		}
	})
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
