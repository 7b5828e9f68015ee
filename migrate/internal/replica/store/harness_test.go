package store

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"handoff/internal/control"
	"handoff/migrate/internal/hosttest"
	"handoff/storage"
)

const (
	mib  = 1 << 20
	uuid = "9e1b89e0-b6cc-3599-3e47-44a521cb58d9"
)

func TestMain(m *testing.M) { hosttest.RunWithoutLibvirt(m) }

var must = hosttest.Must

// A site is a host with the peers a and c, and no domains. Package round tests what needs a source.
type site struct {
	*Service
	t      *testing.T
	images string
}

func newSite(t *testing.T) site {
	t.Helper()
	hosttest.NewLibvirt(t)
	s := site{NewService(hosttest.NewHost(t)), t, t.TempDir()}
	settings := *s.host.Settings().Config
	settings.DiskDirectories = []string{s.images}
	settings.LibvirtAddress = "fake" // Without one, a host looks for libvirtd's process first.
	s.host.Configure(&settings)
	for _, name := range []string{"a", "c"} {
		hosttest.AddPeer(s.host, name, hosttest.NewHost(t), "")
	}
	return s
}

func (s site) writeImage(name string, content []byte) storage.Layer {
	s.t.Helper()
	path := filepath.Join(s.images, name)
	must(s.t, os.WriteFile(path, content, 0o600))
	return storage.Layer{Path: path, Format: storage.Raw}
}

func (s site) replicas() []control.Replica {
	s.t.Helper()
	all, err := s.List()
	must(s.t, err)
	return all
}

func (s site) expectContent(layer storage.Layer, want []byte) {
	s.t.Helper()
	image, err := storage.OpenImage(layer)
	must(s.t, err)
	defer image.Close()
	got := make([]byte, image.Size())
	must(s.t, image.Read(0, got))
	if !bytes.Equal(got, want) {
		s.t.Errorf("%s has other content", layer.Path)
	}
}
