package owned

import (
	"os"
	"path/filepath"
)

// A Private directory is one in which only Handoff makes files, such as its caches. Lying
// inside it is all the proof that a file needs.
type Private string

// Remove removes one entry of the directory, with all that is beneath it. It refuses a name
// that would reach further, such as "" or "..".
func (p Private) Remove(name string) error {
	path := filepath.Join(string(p), name)
	if name != filepath.Base(name) || filepath.Dir(path) != filepath.Clean(string(p)) || name == "." {
		return &LeftError{path, "it is not an entry of " + string(p)}
	}
	return os.RemoveAll(path)
}

// Rename gives an entry another name, in place of any file that has it.
func (p Private) Rename(from, to string) error {
	root, err := os.OpenRoot(string(p))
	if err != nil {
		return err
	}
	defer root.Close()
	return root.Rename(from, to)
}
