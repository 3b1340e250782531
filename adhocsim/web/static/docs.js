// Starts Swagger UI. Its validator badge is off, because that would call another site.

SwaggerUIBundle({ url: "openapi.json", dom_id: "#api", deepLinking: true, validatorUrl: null });
