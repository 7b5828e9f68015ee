//go:build hosts

package hosts

import (
	"fmt"
	"strings"
)

const (
	byPath = "/dev/disk/by-path"
	// The kernel's target, LIO, has the usual port.
	lioPort = "3260"
	tgtPort = "3261"

	allowLUNs = `disk_directories = ["` + byPath + `", "/dev/san"]`
)

// A target is an iSCSI target, as both machines name it.
type target struct{ portal, name string }

func newTarget(host, port, name string) target {
	return target{host + ":" + port, "iqn.2026-01.example.lab:" + name}
}

func (t target) lun(number int) string {
	return fmt.Sprintf("%s/ip-%s-iscsi-%s-lun-%d", byPath, t.portal, t.name, number)
}

// logIn waits until both machines have the target's last LUN.
func (s *site) logIn(t target, lastLUN int) {
	s.t.Helper()
	s.onBoth(`iscsiadm -m node -p "$1" -T "$2" -o new; iscsiadm -m node -p "$1" -T "$2" --login
		udevadm wait --timeout 300 --settle "$3"`, t.portal, t.name, t.lun(lastLUN))
}

// serveLIO gives A a target with three LUNs.
func (s *site) serveLIO() target {
	s.t.Helper()
	t := newTarget(s.A.Address, lioPort, "lio")
	s.sh(s.A, `{
		echo "/iscsi create $1"
		echo "/iscsi/$1/tpg1 set attribute generate_node_acls=1 demo_mode_write_protect=0"
		for lun in 0 1 2; do
			echo "/backstores/fileio create lun$lun /srv/lio$lun 48M"
			echo "/iscsi/$1/tpg1/luns create /backstores/fileio/lun$lun"
		done
		echo exit
	} | targetcli`, t.name)
	return t
}

const (
	startTgt = `systemd-run --unit lab-tgt --service-type notify tgtd --foreground --iscsi "portal=0.0.0.0:$1"`
	// tgt makes a LUN's world-wide name from nothing but these numbers.
	serveTgt = `truncate -s 32M "/srv/tgt$1"
		tgtadm --mode target --op new --tid "$1" --targetname "$2"
		tgtadm --mode logicalunit --op new --tid "$1" --lun 1 --backing-store "/srv/tgt$1"
		tgtadm --mode target --op bind --tid "$1" --initiator-address ALL`

	worldWideName = `cat "/sys/block/$(basename "$(realpath "$1")")/device/wwid"`
	// These count the sectors that were written, and those that were discarded.
	writesTo = `awk '{print $7, $14}' "/sys/block/$(basename "$(realpath "$1")")/stat"`
)

// moveOnceDeclared is for a disk that is shared, where nothing proves it.
func (s *site) moveOnceDeclared(path, directory string) {
	s.t.Helper()
	s.fill(s.A, path, dataMiB)
	content := s.digest(s.A, path)
	s.start(bare(device(path)))
	said := s.refusal()
	s.expectWords(said, "shared_directories")
	if strings.Contains(said, "blkdiscard") {
		s.t.Errorf("the refusal advises wiping the guest's own disk: %s", said)
	}
	s.expectDigest(s.A, path, content)

	s.configure(fmt.Sprintf("shared_directories = [%q]", directory))
	defer s.configure(allowLUNs)
	s.moveShared(path)
}

func testISCSI(s *site) {
	s.onBoth(`echo "InitiatorName=iqn.2026-01.example.lab:$(uname -n)" >/etc/iscsi/initiatorname.iscsi; systemctl start iscsid`)
	s.onBoth(startTgt, tgtPort)
	// A session whose target has gone would hang the cases that follow.
	s.t.Cleanup(func() {
		s.onBoth(`vgchange -an san || true; iscsiadm -m node --logoutall all; iscsiadm -m node -o delete`)
		s.onBoth("systemctl kill -s KILL lab-tgt; systemctl reset-failed")
		s.configure("")
	})
	lio := s.serveLIO()
	s.logIn(lio, 2)
	s.configure(allowLUNs)

	s.test("ProvedShared", func(s *site) {
		s.fill(s.A, lio.lun(0), dataMiB)
		s.start(bare(device(lio.lun(0))))
		s.moveShared(lio.lun(0))
	})
	s.test("SharedAndEmpty", func(s *site) {
		writes := s.sh(s.B, writesTo, lio.lun(1))
		s.start(bare(device(lio.lun(1))))
		// B reads the whole LUN across the link to see that it is empty, so the link's count says nothing.
		s.migrate(s.A, native)
		s.expect(s.B, writes, writesTo, lio.lun(1))
	})
	s.test("VolumeOnSharedLUN", func(s *site) {
		s.sh(s.A, `vgcreate san "$1"; lvcreate -n g -L 32M san`, lio.lun(2))
		s.sh(s.B, "vgchange -ay san")
		s.moveOnceDeclared("/dev/san/g", "/dev/san")
	})
	s.test("SharedByTgt", func(s *site) {
		shared := newTarget(s.A.Address, tgtPort, "shared")
		s.sh(s.A, serveTgt, "1", shared.name)
		s.logIn(shared, 1)
		s.moveOnceDeclared(shared.lun(1), byPath)
	})
	s.test("SeparateWithOneName", func(s *site) {
		own := newTarget("127.0.0.1", tgtPort, "own")
		s.onBoth(serveTgt, "2", own.name)
		s.logIn(own, 1)
		lun := own.lun(1)
		s.expect(s.B, s.sh(s.A, worldWideName, lun), worldWideName, lun)
		s.fill(s.A, lun, dataMiB)
		s.start(bare(device(lun)))
		s.moveCopied(lun)
	})
}
