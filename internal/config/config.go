// Package config is a host's configuration: the settings in /etc/handoff, and the peers that are stored beside them.
package config

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"handoff/adapt"
	"handoff/internal/bandwidth"
	"handoff/internal/configfile"
	"handoff/internal/durable"
	"handoff/internal/link"
	"handoff/internal/peers"
	"handoff/reduce"
)

// Where Handoff keeps things.
const (
	Dir       = "/etc/handoff"
	StateDir  = "/var/lib/handoff"
	RunDir    = "/run/handoff"
	EventsDir = Dir + "/events.d"
	// RouteSocket stands in for whichever peer a URI's parameter "peer" names.
	RouteSocket = RunDir + "/route.sock"
)

const (
	settingsFile  = "handoff.toml"
	novaInstances = "/var/lib/nova/instances"
)

// Settings is handoff.toml.
type Settings struct {
	Version           int      `toml:"version"`
	Listen            string   `toml:"listen"`
	DiskDirectories   []string `toml:"disk_directories"`
	SharedDirectories []string `toml:"shared_directories"`
	SharedVolumes     []string `toml:"shared_volumes"`
	ImageDirectories  []string `toml:"image_directories"`
	LinkTimeout       Duration `toml:"link_timeout"`
	PausedTimeout     Duration `toml:"paused_timeout"`
	Mode              Mode     `toml:"mode"`
	MaxDowntime       Duration `toml:"max_downtime"`
	ReadAhead         bool     `toml:"levelling"`
	Cores             int      `toml:"cores"`
	MemoryLimit       Size     `toml:"memory_limit"`
	MaxHandoffs       int      `toml:"max_handoffs"`
	CacheQuota        Size     `toml:"cache_quota"`
	CacheExpiry       Duration `toml:"cache_expiry"`
	KeepCacheKey      bool     `toml:"keep_cache_key"`
	EventTimeout      Duration `toml:"event_timeout"`
	HoldAtBoot        bool     `toml:"hold_at_boot"`
	MetricsListen     string   `toml:"metrics_listen"`
	StockPeers        []string `toml:"stock_peers"`
	StockURI          string   `toml:"stock_uri"`

	Bandwidth bandwidth.Schedule `toml:"bandwidth"`

	CA                string   `toml:"ca"`
	CRL               string   `toml:"crl"`
	CANames           []string `toml:"ca_names"`
	Certificate       string   `toml:"certificate"`
	PrivateKey        string   `toml:"private_key"`
	ClientCertificate string   `toml:"client_certificate"`
	ClientPrivateKey  string   `toml:"client_private_key"`
	TLSFront          string   `toml:"tls_front"`
	LibvirtAddress    string   `toml:"libvirt_address"`

	BorrowQEMUCertificate bool `toml:"borrow_qemu_certificate"`
}

const template = `# Handoff's settings. Each line shows a default; docs/configuration.md explains them.
# After a change, send the daemon SIGHUP.
version = 1

# listen = ":7460"
# disk_directories = ["/var/lib/libvirt/images", "/var/lib/nova/instances"]
# shared_directories = []
# shared_volumes = []
# image_directories = ["/var/lib/nova/instances/_base"]
# link_timeout = "5m"
# paused_timeout = "30s"
# mode = "auto"
# cores = 0
# memory_limit = "1 GiB"
# bandwidth = "unlimited"
# max_downtime = "0s"
# levelling = true
# max_handoffs = 4
# cache_quota = "8 GiB"
# cache_expiry = "7d"
# keep_cache_key = false
# event_timeout = "30s"
# hold_at_boot = false
# metrics_listen = ""
# borrow_qemu_certificate = false
# stock_peers = []
# stock_uri = "qemu+tls://%s/system"

# With a CA, hosts need not be paired. See docs/fleets.md.
# ca = ""
# crl = ""
# ca_names = ["*"]
# certificate = "/etc/pki/libvirt/servercert.pem"
# private_key = "/etc/pki/libvirt/private/serverkey.pem"
# client_certificate = "/etc/pki/libvirt/clientcert.pem"
# client_private_key = "/etc/pki/libvirt/private/clientkey.pem"
# tls_front = ""
# libvirt_address = ""
`

func defaults() Settings {
	return Settings{
		Version:           configfile.Version,
		Listen:            ":" + peers.DefaultPort,
		DiskDirectories:   []string{"/var/lib/libvirt/images", novaInstances},
		SharedDirectories: []string{},
		SharedVolumes:     []string{},
		ImageDirectories:  []string{novaInstances + "/_base"},
		LinkTimeout:       Duration{5 * time.Minute},
		PausedTimeout:     Duration{30 * time.Second},
		ReadAhead:         true,
		MemoryLimit:       Size{1 << 30},
		MaxHandoffs:       4,
		CacheQuota:        Size{8 << 30},
		CacheExpiry:       Duration{7 * day},
		EventTimeout:      Duration{30 * time.Second},
		StockPeers:        []string{},
		StockURI:          "qemu+tls://%s/system",

		CANames:           []string{"*"},
		Certificate:       "/etc/pki/libvirt/servercert.pem",
		PrivateKey:        "/etc/pki/libvirt/private/serverkey.pem",
		ClientCertificate: "/etc/pki/libvirt/clientcert.pem",
		ClientPrivateKey:  "/etc/pki/libvirt/private/clientkey.pem",
	}
}

// PeerDirectories are all those in which an incoming guest's images may be.
func (s *Settings) PeerDirectories() []string {
	return slices.Concat(s.DiskDirectories, s.SharedDirectories)
}

// Budget is memory_limit, as the reducer takes it.
func (s *Settings) Budget() reduce.Budget { return reduce.Budget(s.MemoryLimit.Bytes) }

// Config is all of a configuration directory.
type Config struct {
	Settings
	peers.Set
	Profile adapt.Profile
	// Links gives sessions their connections. If it is nil, each session dials its peer's first address.
	Links Links
}

// Init makes what is missing in a configuration directory.
func Init(dir string) error {
	key, err := link.GenerateKey()
	if err != nil {
		return err
	}
	for name, content := range map[string][]byte{peers.KeyFile: key, settingsFile: []byte(template)} {
		path := filepath.Join(dir, name)
		if _, err = os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			err = durable.WriteFile(path, content, 0o600)
		}
		if err != nil {
			return err
		}
	}
	return os.MkdirAll(filepath.Join(dir, filepath.Base(EventsDir)), 0o755)
}

// Load reads a configuration directory.
func Load(dir string) (c *Config, err error) {
	c = &Config{Settings: defaults()}
	if c.Identity, err = peers.LoadIdentity(dir); err != nil {
		return nil, err
	}
	path := filepath.Join(dir, settingsFile)
	if err = configfile.ReadTOML(path, &c.Settings); errors.Is(err, fs.ErrNotExist) {
		err = c.Validate()
	}
	if err != nil {
		return nil, err
	}
	if err = c.loadPeers(dir); err != nil {
		return nil, err
	}
	if c.Profile, err = loadProfile(dir); err != nil {
		return nil, err
	}
	return c, nil
}

// KeepRestartSettings takes from old what only a restart of the daemon can change.
// It reports whether any of that differed.
func (c *Config) KeepRestartSettings(old *Config) (differed bool) {
	if c.Listen == old.Listen && c.MetricsListen == old.MetricsListen && c.TLSFront == old.TLSFront &&
		c.LibvirtAddress == old.LibvirtAddress && c.Identity.Fingerprint() == old.Identity.Fingerprint() {
		return false
	}
	c.Listen, c.FleetPort = old.Listen, old.FleetPort
	c.MetricsListen = old.MetricsListen
	c.TLSFront = old.TLSFront
	c.LibvirtAddress = old.LibvirtAddress
	c.Identity = old.Identity
	return true
}
