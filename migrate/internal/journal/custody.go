package journal

import (
	"os"
	"time"

	"handoff/internal/boot"
	"handoff/internal/owned"
	"handoff/migrate/internal/qemuproc"
	"handoff/storage"
)

// A destination's record is touched for as long as its disks are being filled. After a crash
// its time thus says when our writes ended, and a later write is someone else's.

// When the power fails, the time that a file has on disk may be this much out of date.
const writebackDelay = time.Minute

// Touch notes that the daemon is alive, and may still be writing to a handoff's disks.
func (j Journal) Touch(id string) {
	_ = os.Chtimes(j.IncomingPath(id), time.Time{}, time.Now()) // At worst a half image is left after a crash.
}

func modified(path string) time.Time {
	stat, err := os.Stat(path)
	if err != nil {
		return time.Time{}
	}
	return stat.ModTime()
}

// RecoverCustody returns until when an earlier daemon may have written to the disks of a record that it left.
func (j Journal) RecoverCustody(record *Incoming, tracker *storage.Tracker) owned.Custody {
	lastAlive := modified(j.IncomingPath(record.ID))
	switch record.Boot {
	case "":
		lastAlive = identifyAfterTheFact(record, lastAlive, tracker)
	case boot.ID():
	default:
		lastAlive = lastAlive.Add(min(writebackDelay, max(0, boot.Time().Sub(lastAlive))))
	}
	return owned.Custody{Until: lastAlive.Add(owned.ClockSlack)}
}

// identifyAfterTheFact completes a record that has no identities, as 0.1.0 wrote
// them. A file that was made before the record was written is taken to be the one that it names. A device
// has no time of creation, and stays unidentified. The result is when our writes ended.
func identifyAfterTheFact(record *Incoming, written time.Time, tracker *storage.Tracker) (lastAlive time.Time) {
	for i := range record.Replacements {
		if r := &record.Replacements[i]; !r.Device {
			r.Identities = identifyFiles(*r, written, tracker)
		}
	}
	if qemu, err := qemuproc.Find(record.Domain); err == nil && record.State.Held && qemu.Started().Before(written) {
		record.QEMU = &qemu
	}
	// 0.1.0 never touched its journal, but libvirt logs the end of the copy's QEMU.
	if ended := modified(qemuproc.LogPath(record.Domain)); ended.After(written) {
		return ended
	}
	return written
}

func identifyFiles(r storage.Replacement, written time.Time, tracker *storage.Tracker) (identities owned.Replacement) {
	ifOlder := func(file owned.File, err error) owned.File {
		if err != nil || file.Born == 0 || file.Born > written.UnixNano() {
			return owned.File{}
		}
		file.Modified = file.Born
		return file
	}
	for _, path := range []string{r.Draft, r.Path} {
		image, err := tracker.OpenBeneath(path, os.O_RDONLY)
		if err != nil {
			continue
		}
		if file := ifOlder(owned.IdentifyOpen(image)); file.Inode == r.Inode {
			identities.New = file
		}
		image.Close()
	}
	// The name of the file that was moved aside is random, and so identifies it.
	identities.Old, _ = owned.Identify(r.Aside)
	for _, dir := range r.Directories {
		identities.Directories = append(identities.Directories, ifOlder(owned.Identify(dir)))
	}
	return identities
}
