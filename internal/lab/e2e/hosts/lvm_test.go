//go:build hosts

package hosts

import (
	"time"

	"handoff/internal/lab"
	"handoff/internal/lab/machine"
)

const (
	volume = "/dev/vg0/g"
	// The bystander is another guest's volume at the destination.
	bystander = "/dev/vg0/bystander"

	resolvedName = `realpath "$1"`
	holdsData    = `dd if="$1" bs=1M iflag=direct | tr -d '\0' | head -c 65536 | wc -c | grep -x 65536`
)

// makeGroups gives each machine a volume group of its own, which holds only zeroes.
func (s *site) makeGroups() {
	s.t.Helper()
	s.onBoth(`blkdiscard -f "$1"; vgcreate vg0 "$1"`, machine.SpareDisk)
	s.configure(`disk_directories = ["/dev/vg0", "` + lab.Images + `"]`)
	s.t.Cleanup(func() {
		s.clearUp() // A guest would keep its volume busy.
		s.onBoth("vgremove -f vg0")
		s.configure("")
	})
}

func testLVM(s *site) {
	s.makeGroups()
	s.onBoth("lvcreate -n g -L 32M vg0")
	s.fill(s.A, volume, dataMiB)
	s.start(bare(device(volume)))
	s.moveCopied(volume)
}

// The destination loses power while it fills a file and a volume. When it has booted again,
// another volume has the device number of that one.
func testPowerLoss(s *site) {
	const sizeMiB = 48
	s.makeGroups()
	s.sh(s.A, "lvcreate -n g -L 48M vg0")
	// At boot LVM numbers the volumes in the order in which they were made. Now it is the reverse.
	s.sh(s.B, `lvcreate -n bystander -L 48M vg0; lvchange -an vg0/bystander; lvcreate -n g -L 48M vg0; lvchange -ay vg0/bystander`)
	filledName := s.sh(s.B, resolvedName, volume)
	s.fill(s.B, bystander, dataMiB)
	bystanderContent := s.digest(s.B, bystander)
	s.fill(s.A, volume, sizeMiB)
	s.fill(s.A, imagePath, sizeMiB)
	s.start(bare(lab.Disk{Path: imagePath}, device(volume)))
	s.sh(s.B, "sync")

	s.must(s.Link.Reshape(lab.Shape{Rate: 4 * lab.Mbit, RTT: 10 * time.Millisecond}))
	result := make(chan error, 1)
	go func() { result <- s.tryMigrate(s.A, native) }()
	s.eventually(s.B, holdsData, volume)
	s.eventually(s.B, holdsData, imagePath)
	s.must(s.B.CutPower())
	s.must(s.Link.Reshape(lab.Shape{}))
	s.must(s.B.PowerOn())

	s.t.Log("virsh said:", s.complaint(<-result))
	s.expect(s.A, "running", "virsh domstate g")
	s.settled()
	s.t.Log(s.sh(s.B, "journalctl -b -u handoff"))
	s.expect(s.B, filledName, resolvedName, bystander)
	s.expectDigest(s.B, bystander, bystanderContent)
	s.sh(s.B, `test ! -e "$1"`, imagePath)

	s.moveCopied(volume)
	s.expectDigest(s.B, imagePath, s.digest(s.A, imagePath))
	s.expectDigest(s.B, bystander, bystanderContent)
}
