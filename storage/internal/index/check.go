package index

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// Checking the digests of a large index takes a minute. So a note on its file says which
// version of it has been checked. Where the file system takes no note, each opening checks.
const checkedAttribute = "user.handoff.checked"

// CheckDigests finds damage that no time stamp shows. It is for those who take a missing
// digest for a block of zeroes, which nothing would verify later.
func CheckDigests(x *Index) error {
	id := newIdentifier(x.header.Size)
	for block, digest := range AllDataBlocks(x) {
		id.add(block, digest)
	}
	if id.sum() != x.header.ID {
		return errBadIndex
	}
	return nil
}

func (x *Index) checkUnlessNoted(file *os.File) error {
	before, err := file.Stat()
	if err != nil {
		return err
	}
	note := make([]byte, len(noteOf(before)))
	if n, err := unix.Fgetxattr(int(file.Fd()), checkedAttribute, note); err == nil && string(note[:n]) == noteOf(before) {
		return nil
	}
	if err := CheckDigests(x); err != nil {
		return err
	}
	// A write so soon after the last might leave the file's time as it is.
	if time.Since(before.ModTime()) >= coarsestFileTime {
		noteChecked(file, before)
	}
	return nil
}

const coarsestFileTime = 2 * time.Second

func noteOf(index os.FileInfo) string { return fmt.Sprint(index.Size(), index.ModTime().UnixNano()) }

func noteChecked(file *os.File, stat os.FileInfo) {
	_ = unix.Fsetxattr(int(file.Fd()), checkedAttribute, []byte(noteOf(stat)), 0) // Without it, the index is checked again.
}

// noteBuilt is for an index that is complete. It is dated back, so that any later write shows.
func noteBuilt(file *os.File) {
	then := time.Now().Add(-coarsestFileTime)
	if os.Chtimes(file.Name(), then, then) != nil {
		return
	}
	if stat, err := file.Stat(); err == nil {
		noteChecked(file, stat)
	}
}
