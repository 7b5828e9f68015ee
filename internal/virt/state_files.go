package virt

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/digitalocean/go-libvirt"

	"handoff/internal/owned"
)

// A running guest's firmware variables, TPM and memory travel in QEMU's stream. Those of one that is shut
// off are state files. Each has a name that is the same on any host.

const (
	nvramDir = "/var/lib/libvirt/qemu/nvram"
	saveDir  = "/var/lib/libvirt/qemu/save"
	tpmDir   = "/var/lib/libvirt/swtpm"

	// ManagedSave names the memory of a domain that `virsh managedsave` has stopped.
	ManagedSave = "managed-save"
	nvramFile   = "nvram"
	// A file in the TPM's directory has its path there after this.
	tpmFiles = "tpm/"
)

func managedSavePath(domain string) string { return saveDir + "/" + domain + ".save" }

// HasManagedSave looks at the file, and so works while libvirt is down.
func HasManagedSave(domain string) bool {
	_, err := os.Stat(managedSavePath(domain))
	return err == nil
}

// StateDirectories are where libvirt keeps the domain's state files, unless its XML says otherwise.
func (d *Definition) StateDirectories() []string {
	return []string{nvramDir, saveDir, tpmDir + "/" + d.UUID}
}

// StateFile returns the named one as a raw disk, or false if the domain can have no such file.
func (d *Definition) StateFile(name string) (Disk, bool) {
	var path string
	switch inTPM, isOfTPM := strings.CutPrefix(name, tpmFiles); {
	case name == ManagedSave:
		path = managedSavePath(d.Name)
	case name == nvramFile:
		path = d.NVRAM
	case isOfTPM && d.TPM != "" && filepath.IsLocal(inTPM):
		path = filepath.Join(d.TPM, inTPM)
	}
	return Disk{Target: name, Source: Source{Path: path, Format: "raw"}, ChainEnds: true}, path != ""
}

// StateFiles returns those that the domain has on this host.
func (d *Definition) StateFiles() (files []Disk, err error) {
	names, err := d.namesInTPM()
	if err != nil {
		return nil, err
	}
	for _, name := range append(names, nvramFile, ManagedSave) {
		file, _ := d.StateFile(name)
		if _, err := os.Stat(file.Path); !errors.Is(err, fs.ErrNotExist) {
			files = append(files, file)
		}
	}
	return files, nil
}

// namesInTPM leaves out hidden files, which are swtpm's lock and our own, and what a handoff has put aside.
func (d *Definition) namesInTPM() (names []string, err error) {
	root, err := filepath.EvalSymlinks(d.TPM)
	if d.TPM == "" || errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	err = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || strings.HasPrefix(entry.Name(), ".") || strings.Contains(entry.Name(), owned.AsideMark) {
			return err
		}
		inTPM, err := filepath.Rel(root, path)
		names = append(names, tpmFiles+inTPM)
		return err
	})
	return names, err
}

// EditManagedSave changes the XML with which a saved domain will resume. The domain need not be defined.
func (c *Conn) EditManagedSave(domain string, edit func(string) (string, error)) error {
	path := managedSavePath(domain)
	xml, err := c.api.DomainSaveImageGetXMLDesc(path, uint32(libvirt.DomainSaveImageXMLSecure))
	if err != nil {
		return err
	}
	edited, err := edit(xml)
	if err != nil || edited == xml {
		return err
	}
	return c.api.DomainSaveImageDefineXML(path, edited, 0)
}

// RemoveManagedSave does nothing for a domain without one.
func (d Domain) RemoveManagedSave() error {
	if !HasManagedSave(d.Name()) {
		return nil
	}
	return d.conn.api.DomainManagedSaveRemove(d.handle, 0)
}
