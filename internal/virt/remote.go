package virt

import (
	"cmp"
	"fmt"
	"net"
	"net/url"
	"os/user"

	"github.com/digitalocean/go-libvirt/socket/dialers"
)

// DialRemote connects to another host's libvirtd, by a URI with the transport tcp, tls or ssh.
func DialRemote(uri *url.URL) (net.Conn, error) {
	host, port, options := uri.Hostname(), uri.Port(), uri.Query()
	skipsCheck := options.Get("no_verify") == "1"
	switch uri.Scheme {
	case "qemu+tcp":
		return dialers.NewRemote(host, dialers.UsePort(cmp.Or(port, "16509"))).Dial()
	case "qemu", "qemu+tls":
		chosen := []dialers.TLSOption{dialers.UseTLSPort(cmp.Or(port, "16514"))}
		if dir := options.Get("pkipath"); dir != "" {
			chosen = append(chosen, dialers.UsePKIPath(dir))
		}
		if skipsCheck {
			chosen = append(chosen, dialers.WithInsecureNoVerify())
		}
		return dialers.NewTLS(host, chosen...).Dial()
	case "qemu+ssh":
		self, err := user.Current()
		if err != nil {
			return nil, err
		}
		chosen := []dialers.SSHOption{
			dialers.WithSystemSSHDefaults(self), dialers.UseSSHPort(cmp.Or(port, "22")), dialers.UseSSHUsername(cmp.Or(uri.User.Username(), self.Username)),
		}
		if key := options.Get("keyfile"); key != "" {
			chosen = append(chosen, dialers.UseKeyFile(key))
		}
		if socket := options.Get("socket"); socket != "" {
			chosen = append(chosen, dialers.WithRemoteSocket(socket))
		}
		if skipsCheck {
			chosen = append(chosen, dialers.WithInsecureIgnoreHostKey())
		}
		return dialers.NewSSH(host, chosen...).Dial()
	}
	return nil, fmt.Errorf("%s is not qemu+tcp, qemu+tls or qemu+ssh", uri.Scheme)
}
