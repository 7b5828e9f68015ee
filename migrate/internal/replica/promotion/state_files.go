package promotion

import (
	"bytes"
	"errors"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"handoff/internal/durable"
	"handoff/internal/owned"
	"handoff/internal/virt/domxml"
	"handoff/storage"
)

// checkStatePaths keeps a definition that a peer has sent from having us write anywhere.
func (a *attempt) checkStatePaths() error {
	definition := a.found.Definition
	allowed := slices.Concat(a.host.Settings().PeerDirectories(), definition.StateDirectories())
	files, err := a.point.Files()
	for name := range files {
		if file, isUsed := definition.StateFile(name); isUsed {
			_, failure := storage.Confine(file.Path, allowed)
			err = errors.Join(err, failure)
		}
	}
	return err
}

func (r *record) copyOf(name string) string {
	return filepath.Join(r.links(), "state."+url.PathEscape(name))
}

// copyStateFiles puts those that the guest has devices for among the links, and returns their names.
func (a *attempt) copyStateFiles(r *record) (names []string, err error) {
	files, err := a.point.Files()
	if err != nil {
		return nil, err
	}
	for name, content := range files {
		if _, isUsed := a.found.Definition.StateFile(name); !isUsed || name == domxml.ManagedSave {
			continue
		}
		if err := durable.WriteFile(r.copyOf(name), content, 0o600); err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	return names, nil
}

// installStateFiles first renames any that the guest has left here in an earlier life. It can be repeated.
func (r *record) installStateFiles() error {
	definition, err := domxml.ParseDefinition(r.XML)
	if err != nil {
		return err
	}
	present, err := definition.StateFiles()
	if err != nil {
		return err
	}
	for _, file := range present {
		// No point has persistent memory.
		if strings.HasPrefix(file.Target, "memory/") || hasSameContent(file.Path, r.copyOf(file.Target)) {
			continue
		}
		if err := owned.Rename(file.Path, file.Path+owned.AsideMark+r.ID); err != nil {
			return err
		}
	}
	for _, name := range r.StateFiles {
		file, _ := definition.StateFile(name)
		if err := install(r.copyOf(name), file.Path); err != nil {
			return err
		}
	}
	return nil
}

// hasSameContent reads the first file only if the second is there, since it may be a managed save.
func hasSameContent(path, ours string) bool {
	wanted, err := os.ReadFile(ours)
	if err != nil {
		return false
	}
	found, err := os.ReadFile(path)
	return err == nil && bytes.Equal(found, wanted)
}

func install(from, to string) error {
	content, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	dir := filepath.Dir(to)
	if err := os.MkdirAll(dir, 0o711); err != nil {
		return err
	}
	// A TPM's files lie two directories deep, both of which may be new.
	for _, above := range []string{filepath.Dir(dir), filepath.Dir(filepath.Dir(dir))} {
		if err := owned.SyncDir(above); err != nil {
			return err
		}
	}
	return durable.WriteFile(to, content, 0o600)
}
