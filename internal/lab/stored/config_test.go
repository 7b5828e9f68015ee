package stored

import (
	"regexp"
	"testing"
	"time"

	"handoff/adapt"
	"handoff/internal/config"
	"handoff/internal/link"
	"handoff/internal/peers"
	"handoff/reduce"
)

func TestKeyPeersAndProfile(t *testing.T) { onEachRelease(t, testKeyPeersAndProfile) }

func testKeyPeersAndProfile(t *testing.T, h host) {
	c, err := config.Load(h.config)
	must(t, err)
	expect(t, "fingerprint", c.Identity.Fingerprint().String(), string(read(t, h.config+"/fingerprint.txt")))
	expect(t, "peers", c.Peers, []peers.Peer{
		{Version: 1, Name: "edge", Address: "192.0.2.7:7460", Fingerprint: link.Fingerprint{1, 2, 3}},
	})
	mode, err := reduce.ParseMode("zstd-2")
	must(t, err)
	expect(t, "profile", c.Profile, adapt.Profile{mode: {P: 8.5, D: 1.25, R: 0.375}})
}

// A release's handoff.toml shows every key in a comment, with its default.
func TestSettings(t *testing.T) { onEachRelease(t, testSettings) }

func testSettings(t *testing.T, h host) {
	asWritten, err := config.Load(h.config)
	must(t, err)
	path := h.config + "/handoff.toml"
	write(t, path, regexp.MustCompile(`(?m)^# (\w+ = )`).ReplaceAllString(string(read(t, path)), "$1"))
	c, err := config.Load(h.config)
	must(t, err)

	expect(t, "the settings with every key given", c.Settings, asWritten.Settings)
	expect(t, "listen", c.Listen, ":7460")
	expect(t, "disk_directories", c.DiskDirectories,
		[]string{"/var/lib/libvirt/images", "/var/lib/nova/instances"})
	expect(t, "link_timeout", c.LinkTimeout.Duration, 5*time.Minute)
	expect(t, "cache_quota", c.CacheQuota.Bytes, 8<<30)
	expect(t, "cache_expiry", c.CacheExpiry.Duration, 7*24*time.Hour)
}
