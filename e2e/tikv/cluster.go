package main

import (
	"log"
	"math"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pingcap/kvproto/pkg/pdpb"
	"github.com/pingcap/kvproto/pkg/tikvpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
)

const (
	machineCount = 3
	// For this long, the others go on naming a lost leader (pd: server/config/config.go, defaultLeaderLease).
	pdLease  = 3 * time.Second
	noLeader = -1
)

// cluster is what the servers share, and decides who leads.
type cluster struct {
	settings
	id              uint64
	members, stores []*machine
	// The control port, which like a real store's status port speaks HTTP and asks for no login.
	statusAddress string
	clock         clock
	faults        *faults
	locks         lockIndex
	refusals      refusals
	regions       *regions
	lastWritten   atomic.Pointer[[]byte]
	safepoints    *safepoints

	mu       sync.Mutex
	pdLeader int
	// When each machine that is not up was lost.
	lost map[*machine]time.Time
}

func startCluster(s settings, statusAddress string) (*cluster, error) {
	c := &cluster{settings: s, id: rand.Uint64(), statusAddress: statusAddress, faults: newFaults()}
	c.locks.keys, c.lost = map[uint64]map[string]int{}, map[*machine]time.Time{}
	c.lastWritten.Store(new([]byte))
	host, _, err := net.SplitHostPort(s.listen)
	if err != nil {
		return nil, err
	}
	if c.safepoints, err = newSafepoints(s.pdVersion); err != nil {
		return nil, err
	}
	if c.regions, err = newRegions(s.regionBytes, func(store int) bool { return c.stores[store].isUp() }); err != nil {
		return nil, err
	}
	options := []grpc.ServerOption{grpc.MaxRecvMsgSize(math.MaxInt32), grpc.UnaryInterceptor(c.faults.intercept)}
	if s.tls != nil {
		options = append(options, grpc.Creds(credentials.NewTLS(s.tls)))
	}
	address, anyPort := s.listen, net.JoinHostPort(host, "0")
	for index := range machineCount {
		member, err := newMachine(address, grpc.NewServer(options...))
		if err != nil {
			return nil, err
		}
		store, err := newMachine(anyPort, grpc.NewServer(options...))
		if err != nil {
			return nil, err
		}
		pdpb.RegisterPDServer(member.server, &pdServer{cluster: c, index: index})
		tikvpb.RegisterTikvServer(store.server, &kvServer{cluster: c, index: index})
		// tikv: src/server/server.rs
		grpc_health_v1.RegisterHealthServer(store.server, health.NewServer())
		c.members, c.stores, address = append(c.members, member), append(c.stores, store), anyPort
	}
	for _, each := range slices.Concat(c.members, c.stores) {
		go each.serve(each.listener)
	}
	go func() {
		for range time.Tick(50 * time.Millisecond) {
			c.elect()
		}
	}()
	return c, nil
}

func (c *cluster) setState(state string, machines ...*machine) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, each := range machines {
		if err := each.setState(state); err != nil {
			return err
		}
		if state == up {
			delete(c.lost, each)
		} else if c.lost[each].IsZero() {
			c.lost[each] = time.Now()
		}
	}
	return nil
}

func (c *cluster) lostFor(m *machine, span time.Duration) bool {
	return !c.lost[m].IsZero() && time.Since(c.lost[m]) >= span
}

// elect replaces the leaders whose election is over, if a majority is up.
func (c *cluster) elect() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if alive := indexesUp(c.members); len(alive) > machineCount/2 && c.lostFor(c.members[c.pdLeader], c.election) {
		c.pdLeader = alive[0]
	}
	for index, store := range c.stores {
		if c.lostFor(store, c.election) && len(indexesUp(c.stores)) > machineCount/2 {
			c.regions.moveLeaders(func(leader int) bool { return leader == index })
		}
	}
}

func indexesUp(machines []*machine) (indexes []int) {
	for index, each := range machines {
		if each.isUp() {
			indexes = append(indexes, index)
		}
	}
	return indexes
}

// leader is the PD member that the others take for it.
func (c *cluster) leader() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.lostFor(c.members[c.pdLeader], pdLease) {
		return noLeader
	}
	return c.pdLeader
}

// collect drops old versions at once, so that a snapshot which outlives the safepoint is noticed. As in TiKV, nothing
// refuses to read from one.
func (c *cluster) collect(target uint64) (uint64, error) {
	safepoint, err := c.safepoints.updateGC(target)
	if err := c.regions.engine.MvccStore.GC(nil, nil, safepoint); err != nil {
		log.Print("collecting old versions: ", err)
	}
	return safepoint, err
}
