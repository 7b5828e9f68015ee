package owned

import (
	"os"

	"golang.org/x/sys/unix"
)

// Exchange has two entries of the directory swap their names, which takes no room.
func (p Private) Exchange(one, other string) error {
	dir, err := os.Open(string(p))
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := unix.Renameat2(int(dir.Fd()), one, int(dir.Fd()), other, unix.RENAME_EXCHANGE); err != nil {
		return &os.LinkError{Op: "exchange", Old: one, New: other, Err: err}
	}
	return nil
}
