//! Connecting, refusing and ending.

use std::future::poll_fn;
use std::io::ErrorKind;

use rdma_kv_runtime::fabric::*;

use crate::harness::*;

conformance! {
    async fn dropping_delivers_what_was_started_and_then_ends(fabric) {
        let (client, server) = fabric.pair().await;
        for n in 0..40 {
            poll_fn(|cx| client.poll_send(cx, &pattern(n * 100))).await.unwrap();
        }
        drop(client);
        eventually("the dropped end is gone", || usage().queue_pairs <= 1).await;
        for n in 0..40 {
            assert_eq!(receive(&server).await, pattern(n * 100));
        }
        assert_eq!(server.recv(&mut []).await.unwrap(), None);
        let (result, returned) = server.send(buffer(b"late")).await;
        assert_eq!((result.unwrap_err().kind(), &*returned), (ErrorKind::BrokenPipe, &b"late"[..]));
    }

    async fn closing_wakes_those_that_wait(fabric) {
        let (client, server) = fabric.pair().await;
        let (last, ()) = futures::join!(client.recv(&mut []), async { client.close() });
        assert_eq!(last.unwrap(), None);
        assert_eq!(client.send(buffer(b"x")).await.0.unwrap_err().kind(), ErrorKind::NotConnected);
        assert_eq!(server.recv(&mut []).await.unwrap(), None);
    }

    async fn a_stalled_send_gets_its_buffer_back_when_the_peer_leaves(fabric) {
        let (client, server) = fabric.pair_with(&fabric.options().recv_depth(1)).await;
        send(&client, b"fills the queue").await;
        let leave = async {
            rdma_kv_runtime::time::sleep(std::time::Duration::from_millis(20)).await;
            drop(server);
        };
        let ((result, returned), ()) = futures::join!(client.send(buffer(b"stalls")), leave);
        assert!(result.is_err());
        assert_eq!(*returned, *b"stalls");
    }

    async fn a_grant_may_outlive_its_connection(fabric) {
        let (client, server) = fabric.pair().await;
        let grant = server.grant(&Region::new(1, Access::WRITE).unwrap()).await.unwrap();
        drop((client, server));
        eventually("both ends are gone", || usage().queue_pairs == 0).await;
        grant.revoke();
    }

    async fn a_dropped_request_or_listener_refuses(fabric) {
        let (listener, options) = (fabric.listen(), fabric.options());
        let address = listener.address().clone();
        let refuse = async { drop(listener.accept().await.unwrap()) };
        let (refused, ()) = futures::join!(QueuePair::connect(&address, &options), refuse);
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::ConnectionRefused);

        drop(listener);
        let error = QueuePair::connect(&address, &options).await.unwrap_err();
        assert!(error.to_string().contains(&address.to_string()), "{error}");
    }

    async fn an_address_is_taken_only_while_it_is_listened_on(fabric) {
        let listener = fabric.listen();
        let address = listener.address().clone();
        let (client, server) = pair_at(&listener, &address, &fabric.options()).await;
        assert_eq!(Listener::bind(&address).unwrap_err().kind(), ErrorKind::AddrInUse);

        drop(listener);
        let listener = Listener::bind(address.to_string().parse::<Address>().unwrap()).unwrap();
        pair_at(&listener, &address, &fabric.options()).await;
        send(&client, b"unharmed").await;
        assert_eq!(receive(&server).await, b"unharmed");
    }

    async fn options_out_of_range_are_named(fabric) {
        let listener = fabric.listen();
        for (options, name) in [
            (Options::new().send_depth(1), "send_depth"),
            (Options::new().recv_depth(5000), "recv_depth"),
            (Options::new().shared_receives().max_message(65), "max_message"),
        ] {
            let error = QueuePair::connect(listener.address(), &options).await.unwrap_err();
            assert!(error.to_string().contains(name), "{error}");
        }
    }
}
