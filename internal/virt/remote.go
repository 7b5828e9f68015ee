package virt

import (
	"cmp"
	"fmt"
	"net"
	"net/url"

	"github.com/digitalocean/go-libvirt/socket/dialers"

	"handoff/internal/virt/internal/ssh"
)

// DialRemote connects to another host's libvirt, by a URI with the transport tcp, tls or ssh.
func DialRemote(uri *url.URL) (net.Conn, error) {
	host, port, options := uri.Hostname(), uri.Port(), uri.Query()
	switch uri.Scheme {
	case "qemu+tcp":
		return dialers.NewRemote(host, dialers.UsePort(cmp.Or(port, "16509"))).Dial()
	case "qemu", "qemu+tls":
		chosen := []dialers.TLSOption{dialers.UseTLSPort(cmp.Or(port, "16514"))}
		if dir := options.Get("pkipath"); dir != "" {
			chosen = append(chosen, dialers.UsePKIPath(dir))
		}
		if options.Get("no_verify") == "1" {
			chosen = append(chosen, dialers.WithInsecureNoVerify())
		}
		return dialers.NewTLS(host, chosen...).Dial()
	case "qemu+ssh":
		return ssh.Dial(uri, CallLimit)
	}
	return nil, fmt.Errorf("%s is not qemu+tcp, qemu+tls or qemu+ssh", uri.Scheme)
}
