// Command tikv stands in for a TiKV cluster in tests: three PD members and three stores, each on a port of its own.
// Transactions run on the mock engine of TiKV's Go client, and an HTTP port takes orders for faults. Data lives in
// memory. A comment that names a file of tikv/tikv or tikv/pd says where a behaviour comes from.
package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"strings"
	"time"
)

type settings struct {
	listen, control       string
	tls                   *tls.Config
	readDelay, writeDelay time.Duration
	election              time.Duration
	regionBytes           int
	pdVersion, apiVersion string
}

func main() {
	var s settings
	flag.StringVar(&s.listen, "listen", "127.0.0.1:2379", "address of the first PD member; port 0 picks one")
	flag.StringVar(&s.control, "control", "127.0.0.1:0", "address of the HTTP control API")
	ca := flag.String("ca", "", "authority of the clients' certificates; turns mutual TLS on")
	cert := flag.String("cert", "", "server certificate")
	key := flag.String("key", "", "server key")
	flag.DurationVar(&s.readDelay, "read-delay", 500*time.Microsecond, "added to each read, and to each call to PD")
	flag.DurationVar(&s.writeDelay, "write-delay", 3*time.Millisecond, "added to each write")
	// Ten ticks of a second at the least (tikv: components/raftstore/src/store/config.rs).
	flag.DurationVar(&s.election, "election", 10*time.Second, "how long a lost leader goes unreplaced")
	flag.IntVar(&s.regionBytes, "region-bytes", 256<<20, "size at which a region splits")
	flag.StringVar(&s.pdVersion, "pd-version", "8.5", "whose rules for safepoints apply: 8.5 or 9")
	flag.StringVar(&s.apiVersion, "api-version", "V1", "of the stores: V1, V1ttl or V2")
	flag.Parse()
	if *ca != "" || *cert != "" || *key != "" {
		var err error
		if s.tls, err = mutualTLS(*ca, *cert, *key); err != nil {
			log.Fatal(err)
		}
	}
	log.Fatal(serve(s))
}

func serve(s settings) error {
	control, err := net.Listen("tcp", s.control)
	if err != nil {
		return err
	}
	c, err := startCluster(s, control.Addr().String())
	if err != nil {
		return err
	}
	fmt.Printf("pd: %s\nmembers: %s\nstores: %s\ncontrol: %s\n",
		c.members[0].address, addresses(c.members), addresses(c.stores), control.Addr())
	return http.Serve(control, controlAPI(c))
}

func addresses(machines []*machine) string {
	var all []string
	for _, each := range machines {
		all = append(all, each.address)
	}
	return strings.Join(all, ",")
}

func mutualTLS(ca, cert, key string) (*tls.Config, error) {
	identity, err := tls.LoadX509KeyPair(cert, key)
	if err != nil {
		return nil, err
	}
	pem, err := os.ReadFile(ca)
	if err != nil {
		return nil, err
	}
	clients := x509.NewCertPool()
	if !clients.AppendCertsFromPEM(pem) {
		return nil, errors.New("no certificate in " + ca)
	}
	return &tls.Config{
		Certificates: []tls.Certificate{identity},
		ClientCAs:    clients,
		ClientAuth:   tls.RequireAndVerifyClientCert,
	}, nil
}
