package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"

	"handoff/internal/control"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/internal/virt/resource"
	"handoff/storage"
)

// A testDomain is a test that has yet to start.
type testDomain struct {
	record    *record
	point     *point
	described control.ReplicaTest
	isolation domxml.Isolation
	xml       string
	parsed    *domxml.Definition
}

func newUUID() string {
	var id domxml.UUID
	rand.Read(id[:])
	// These bits say that it is random.
	id[6] = id[6]&0x0f | 0x40
	id[8] = id[8]&0x3f | 0x80
	return id.String()
}

// planTest changes nothing.
func (r *record) planTest(p *point) (*testDomain, error) {
	guest, err := r.guestOf(p)
	if err != nil {
		return nil, err
	}
	// The emulator, the firmware and a kernel may have other paths here.
	sameNetwork := func(network domxml.Network) domxml.Network { return network }
	renamed, err := resource.Renaming{Path: guest.Map.Path, Network: sameNetwork}.Apply(guest.XML)
	if err != nil {
		return nil, err
	}
	d := &testDomain{record: r, point: p}
	d.described = control.ReplicaTest{Domain: r.Name + "-test", UUID: newUUID(), Point: p.Time}
	d.isolation = domxml.Isolation{
		Name: d.described.Domain, UUID: d.described.UUID, Directory: r.testDirectory(d.described.UUID),
		Network: testNetwork, Disks: map[string]domxml.Images{},
	}
	for _, l := range p.Layers {
		d.isolation.Disks[l.Target] = d.diskOf(l.Target)
	}
	if d.xml, d.described.LeftOut, err = d.isolation.Apply(renamed); err != nil {
		return nil, err
	}
	if d.parsed, err = domxml.ParseDefinition(d.xml); err != nil {
		return nil, err
	}
	if interfaces, _ := domxml.Interfaces(d.xml); len(interfaces) > 0 { // The document has just been parsed.
		d.described.Network = testNetwork
	}
	return d, nil
}

func (d *testDomain) secretsPurpose() string { return "test of the replica of " + d.record.UUID }

// diskOf names every image, so that libvirt follows no header.
func (d *testDomain) diskOf(target string) (disk domxml.Images) {
	r, b := d.record, d.record.Bases[target]
	add := func(path string, format storage.Format) {
		disk.Chain = append(disk.Chain, domxml.Source{Path: path, Format: string(format)})
	}
	add(filepath.Join(d.isolation.Directory, target+".qcow2"), storage.QCOW2)
	for _, path := range r.layersOf(d.point, target) {
		add(path, storage.QCOW2)
	}
	add(r.path(b.Path), b.Format)
	if b.Template != nil {
		add(r.path(templateName(target)), b.Template.Format)
	}
	if b.IsEncrypted {
		disk.Secret = virt.SecretFor(d.secretsPurpose())
	}
	return disk
}

func (d *testDomain) start(ctx context.Context) error {
	if err := MakeSearchable(d.isolation.Directory); err != nil {
		return err
	}
	if err := cmp.Or(d.createOverlays(), d.copyStateFiles()); err != nil {
		return err
	}
	// QEMU keeps its images open, and so needs the directory only as it starts.
	defer d.record.closeToQEMU()
	if err := d.record.openToQEMU(); err != nil {
		return err
	}
	return virt.WithConn(ctx, func(conn *virt.Conn) error {
		usingTestNetwork.Lock()
		defer usingTestNetwork.Unlock()
		if d.described.Network != "" {
			if err := conn.ProvideIsolatedNetwork(d.described.Network); err != nil {
				return err
			}
		}
		return d.create(conn)
	})
}

func (d *testDomain) create(conn *virt.Conn) error {
	if d.record.Key == "" {
		return conn.Create(d.xml)
	}
	passphrase, err := os.ReadFile(string(d.record.Key))
	if err != nil {
		return err
	}
	return conn.WithSecret(d.secretsPurpose(), passphrase, func() error { return conn.Create(d.xml) })
}

func (d *testDomain) createOverlays() error {
	for _, l := range d.point.Layers {
		top := storage.Layer{Path: d.isolation.Disks[l.Target].Chain[0].Path, Format: storage.QCOW2}
		backing := d.record.inDirectory(d.point.image(l.Target))
		if err := createAt(storage.Info{Layer: top, Size: l.Size, Backing: &backing}, d.record.keyOf(l.Target)); err != nil {
			return err
		}
	}
	return nil
}

// copyStateFiles leaves out those of devices that the domain lacks.
func (d *testDomain) copyStateFiles() error {
	source := d.record.withFiles(d.point)
	for name := range source.Files {
		file, isUsed := d.parsed.StateFile(name)
		if !isUsed || name == domxml.ManagedSave {
			continue
		}
		content, err := d.record.readFile(source, name)
		if err != nil {
			return err
		}
		if err := errors.Join(os.MkdirAll(filepath.Dir(file.Path), 0o711), os.WriteFile(file.Path, content, 0o600)); err != nil {
			return err
		}
	}
	return nil
}
